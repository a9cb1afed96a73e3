/* Watches the handshakes with the coordinator, the only place where a wrong key shows. */
#ifndef FR_HANDSHAKES_H
#define FR_HANDSHAKES_H

#include <stdbool.h>

#include "settings.h"

typedef struct {
    int hang_ups;   /* in a row */
    bool listening; /* a ZeroMQ socket was there before them */
    bool ever_let_in;
} fr_handshakes;

/* With IPv6 on, ZeroMQ passes over a name's IPv4 addresses. So it is on only for a host that has none. */
bool fr_needs_ipv6(const char *address);

/* Reads the socket's `monitor`, and fails once it is clear that the server does not let this client in. */
int fr_check_handshakes(fr_handshakes *handshakes, void *monitor, const fr_settings *settings);

#endif
