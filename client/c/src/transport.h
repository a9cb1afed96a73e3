/* ZeroMQ sockets towards the server. Only one thread at a time uses them. */
#ifndef FR_TRANSPORT_H
#define FR_TRANSPORT_H

#include <zmq.h>

#include "handshakes.h"
#include "pack.h"
#include "settings.h"

#if ZMQ_VERSION < ZMQ_MAKE_VERSION(4, 3, 0)
#error "Fractile needs libzmq 4.3 or later."
#endif

typedef struct {
    const fr_settings *settings;
    void *context, *coordinator, *monitor;
    fr_writer header; /* of the next message to send */
    fr_handshakes handshakes;
} fr_transport;

/* Close the transport afterwards, whatever this returns. */
int fr_open_transport(fr_transport *transport, const fr_settings *settings);

/* The workers' sockets must be closed first. The last message has `linger` milliseconds to leave. */
void fr_close_transport(fr_transport *transport, int linger);

int fr_dial_worker(fr_transport *transport, const char *address, const char *key, void **socket);

/* These send `transport->header` and never wait. A message that cannot leave is dropped, which leads to a
 * retry.
 */
void fr_send(fr_transport *transport, void *socket);
void fr_send_with_payload(fr_transport *transport, void *socket, zmq_msg_t *buffer, size_t size);

/* The next header that has arrived, if any. */
bool fr_receive(void *socket, zmq_msg_t *header);

#endif
