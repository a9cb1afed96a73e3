#include "handshakes.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "text.h"
#include "transport.h"

enum { HANG_UPS = 3 }; /* in a row, before looking into why */

static bool greets_at(const struct addrinfo *place) {
    int plain = socket(place->ai_family, SOCK_STREAM, 0);
    if (plain < 0) {
        return false;
    }
    fcntl(plain, F_SETFD, FD_CLOEXEC);
    fcntl(plain, F_SETFL, O_NONBLOCK);
    struct pollfd readable = {plain, POLLIN, 0};
    uint8_t first = 0;
    bool heard = (connect(plain, place->ai_addr, place->ai_addrlen) == 0 || errno == EINPROGRESS) &&
                 poll(&readable, 1, 1000) == 1 && read(plain, &first, 1) == 1;
    close(plain);
    return heard && first == 0xff;
}

/* The places of the host of a tcp:// address, in a family or in any. NULL if it has none. */
static struct addrinfo *resolve(const char *address, int family) {
    const char *host = address + strlen("tcp://"), *colon = strrchr(host, ':');
    if (!colon) {
        return NULL;
    }
    int bracket = *host == '[';
    char name[512];
    snprintf(name, sizeof name, "%.*s", (int)(colon - host) - 2 * bracket, host + bracket);
    struct addrinfo hints = {.ai_family = family, .ai_socktype = SOCK_STREAM}, *places;
    return getaddrinfo(name, colon + 1, &hints, &places) == 0 ? places : NULL;
}

/* It asks for both families at once. Asked for IPv4 alone, glibc turns a name's ::1 into 127.0.0.1. */
bool fr_needs_ipv6(const char *address) {
    if (strchr(address, '[')) {
        return true;
    }
    struct addrinfo *places = resolve(address, AF_UNSPEC);
    if (!places) { /* the name may come into being later, as a container's does */
        return false;
    }
    bool has_ipv4 = false;
    for (const struct addrinfo *place = places; place; place = place->ai_next) {
        has_ipv4 |= place->ai_family == AF_INET;
    }
    freeaddrinfo(places);
    return !has_ipv4;
}

/* Whether a ZeroMQ socket listens there: it opens each connection with the byte 0xFF. */
static bool greets(const fr_settings *settings) {
    struct addrinfo *places =
        resolve(settings->address, fr_needs_ipv6(settings->address) ? AF_INET6 : AF_INET);
    if (!places) {
        return false;
    }
    bool greeted = greets_at(places); /* the first, as ZeroMQ chooses */
    freeaddrinfo(places);
    return greeted;
}

int fr_check_handshakes(fr_handshakes *handshakes, void *monitor, const fr_settings *settings) {
    bool refused = false;
    zmq_msg_t message;
    zmq_msg_init(&message);
    while (fr_receive(monitor, &message)) {
        uint16_t event;
        memcpy(&event, zmq_msg_data(&message), sizeof event);
        if (event == ZMQ_EVENT_HANDSHAKE_SUCCEEDED) {
            *handshakes = (fr_handshakes){.ever_let_in = true};
            refused = false;
        } else if (event == ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL) {
            handshakes->hang_ups++;
        } else {
            refused = true;
        }
    }
    zmq_msg_close(&message);
    if (handshakes->hang_ups >= HANG_UPS) {
        /* A server hangs up on a wrong server key, and so does a forwarder with no server behind it. It is
         * the key only if the server was listening both before and after these hang-ups. */
        bool before = handshakes->listening;
        handshakes->listening = greets(settings);
        handshakes->hang_ups = 0;
        refused |= before && handshakes->listening;
    }
    if (!refused) {
        return FRACTILE_OK;
    }
    const char *cause =
        *settings->server_key
            ? "FRACTILE_SERVER_KEY or FRACTILE_CLIENT_KEY is not this server's key, or it has no credentials"
            : "it needs credentials (FRACTILE_SERVER_KEY and FRACTILE_CLIENT_KEY), or it is not Fractile's";
    return fr_fail(FRACTILE_REFUSED, "%s refused the handshake: %s. Use the server's connection.env.",
                   settings->address, cause);
}
