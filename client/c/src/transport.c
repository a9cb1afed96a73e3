#include "transport.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "text.h"

#define MONITOR "inproc://handshakes"

enum {
    MOST_SOCKETS = 8192, /* ZeroMQ's default is fewer than a server can have workers */
    DESCRIPTORS = 16,    /* enough for a run with one worker */
    Z85_BYTES = 41
};

static int system_error(const char *what) {
    return fr_fail(FRACTILE_SYSTEM, "ZeroMQ cannot %s: %s.", what, zmq_strerror(zmq_errno()));
}

static void set_option(void *socket, int option, int value) {
    zmq_setsockopt(socket, option, &value, sizeof value);
}

/* Our keys are written in hex, and ZeroMQ takes Z85. */
static bool to_z85(char *z85, const char *hex) {
    uint8_t key[32];
    if (strlen(hex) != 2 * sizeof key) {
        return false;
    }
    for (size_t i = 0; i < sizeof key; i++) {
        key[i] = (uint8_t)strtoul((char[]){hex[2 * i], hex[2 * i + 1], '\0'}, NULL, 16);
    }
    return zmq_z85_encode(z85, key, sizeof key) != NULL;
}

static int set_keys(void *socket, const char *server_key, const char *client_key) {
    char server[Z85_BYTES], secret[Z85_BYTES], public[Z85_BYTES];
    if (!to_z85(server, server_key) || !to_z85(secret, client_key)) {
        return fr_fail(FRACTILE_REFUSED, "a worker has a key that this client cannot use.");
    }
    if (zmq_curve_public(public, secret) || zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, secret, Z85_BYTES) ||
        zmq_setsockopt(socket, ZMQ_CURVE_PUBLICKEY, public, Z85_BYTES) ||
        zmq_setsockopt(socket, ZMQ_CURVE_SERVERKEY, server, Z85_BYTES)) {
        return system_error("use credentials (was libzmq built without CURVE?)");
    }
    return FRACTILE_OK;
}

static int new_dealer(fr_transport *transport, const char *key, void **made) {
    void *socket = *made = zmq_socket(transport->context, ZMQ_DEALER);
    if (!socket) {
        return system_error("open a socket");
    }
    set_option(socket, ZMQ_LINGER, 0);
    set_option(socket, ZMQ_SNDHWM, 0); /* the protocol bounds what is queued */
    set_option(socket, ZMQ_RECONNECT_IVL_MAX, 500);
    set_option(socket, ZMQ_TCP_KEEPALIVE, 1); /* firewalls drop connections that idle through a long step */
    set_option(socket, ZMQ_TCP_KEEPALIVE_IDLE, 60);
    return *key ? set_keys(socket, key, transport->settings->client_key) : FRACTILE_OK;
}

static int dial(void *socket, const char *address, int status_if_wrong) {
    bool tcp = strncmp(address, "tcp://", 6) == 0;
    set_option(socket, ZMQ_IPV6, tcp && fr_needs_ipv6(address));
    if (!tcp || zmq_connect(socket, address) != 0) {
        return fr_fail(status_if_wrong, "'%s' is not an address like tcp://host:port.", address);
    }
    return FRACTILE_OK;
}

/* ZeroMQ aborts the process if descriptors run out while it starts its threads, so look first. */
static int check_descriptors(void) {
    int held[DESCRIPTORS], count = 0;
    while (count < DESCRIPTORS && (held[count] = open("/dev/null", O_RDONLY | O_CLOEXEC)) >= 0) {
        count++;
    }
    bool too_few = count < DESCRIPTORS && (errno == EMFILE || errno == ENFILE);
    while (count) {
        close(held[--count]);
    }
    return too_few ? fr_fail(FRACTILE_SYSTEM, "too many files are open: raise `ulimit -n`.") : FRACTILE_OK;
}

int fr_open_transport(fr_transport *transport, const fr_settings *settings) {
    *transport = (fr_transport){.settings = settings};
    if (check_descriptors()) {
        return FRACTILE_SYSTEM;
    }
    if (!(transport->context = zmq_ctx_new())) {
        return system_error("start");
    }
    zmq_ctx_set(transport->context, ZMQ_MAX_SOCKETS, MOST_SOCKETS);
    int status = new_dealer(transport, settings->server_key, &transport->coordinator);
    if (status) {
        return status;
    }
    int events = ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_HANDSHAKE_FAILED_AUTH |
                 ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL | ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL;
    if (!(transport->monitor = zmq_socket(transport->context, ZMQ_PAIR)) ||
        zmq_socket_monitor(transport->coordinator, MONITOR, events) ||
        zmq_connect(transport->monitor, MONITOR)) {
        return system_error("watch a socket");
    }
    return dial(transport->coordinator, settings->address, FRACTILE_USAGE);
}

void fr_close_transport(fr_transport *transport, int linger) {
    if (transport->coordinator) {
        zmq_socket_monitor(transport->coordinator, NULL, 0); /* an event with no reader would block ZeroMQ */
        set_option(transport->coordinator, ZMQ_LINGER, linger);
        zmq_close(transport->coordinator);
    }
    if (transport->monitor) {
        set_option(transport->monitor, ZMQ_LINGER, 0);
        zmq_close(transport->monitor);
    }
    while (transport->context && zmq_ctx_term(transport->context) != 0 && zmq_errno() == EINTR) {
    }
    free(transport->header.bytes);
    *transport = (fr_transport){0};
}

int fr_dial_worker(fr_transport *transport, const char *address, const char *key, void **socket) {
    const char *own = transport->settings->address;
    char resolved[sizeof transport->settings->address + 16];
    if (strncmp(address, "tcp://*:", 8) == 0) {
        snprintf(resolved, sizeof resolved, "%.*s:%s", (int)(strrchr(own, ':') - own), own, address + 8);
        address = resolved;
    }
    int status = new_dealer(transport, key, socket);
    return status ? status : dial(*socket, address, FRACTILE_REFUSED);
}

static bool send_header(fr_transport *transport, void *socket, int flags) {
    const fr_writer *header = &transport->header;
    return !header->failed && zmq_send(socket, header->bytes, header->size, flags | ZMQ_DONTWAIT) >= 0;
}

void fr_send(fr_transport *transport, void *socket) {
    send_header(transport, socket, 0);
}

void fr_send_with_payload(fr_transport *transport, void *socket, zmq_msg_t *buffer, size_t size) {
    /* The frame is made first, since a header that is sent must be followed by one. */
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    if (size && size == zmq_msg_size(buffer)) {
        zmq_msg_copy(&frame, buffer); /* shares the bytes */
    } else if (size && zmq_msg_init_size(&frame, size) == 0) {
        memcpy(zmq_msg_data(&frame), zmq_msg_data(buffer), size);
    } else if (size) {
        transport->header.failed = true;
        return;
    }
    if (!send_header(transport, socket, ZMQ_SNDMORE) || zmq_msg_send(&frame, socket, ZMQ_DONTWAIT) < 0) {
        zmq_msg_close(&frame);
    }
}

bool fr_receive(void *socket, zmq_msg_t *header) {
    if (zmq_msg_recv(header, socket, ZMQ_DONTWAIT) < 0) {
        return false;
    }
    int more = zmq_msg_more(header);
    size_t size = sizeof more;
    for (char ignored; more && zmq_recv(socket, &ignored, 1, ZMQ_DONTWAIT) >= 0;) {
        zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &size);
    }
    return true;
}
