/* What a run owes one worker, and when to send it. */
#ifndef FR_LINK_H
#define FR_LINK_H

#include "messages.h"
#include "pending.h"
#include "transport.h"

#define FR_RETRY 1.0 /* seconds of silence before asking again */

/* What the links of a run share. */
typedef struct {
    fr_transport transport;
    fr_pool pool;
    fr_ticket ticket;
    int64_t next_seq;
    double now; /* seconds for which this process has been awake */
} fr_sender;

/* A push moves from `queued`, through `reserved` if it needs a grant, to `sent`. */
typedef struct {
    const fr_worker *worker;
    void *socket; /* opened for the first push: a rank seldom needs every worker */
    fr_queue queued, reserved, sent;
    size_t ungranted_bytes;
    bool awaited;         /* the worker owes an answer */
    double heard, probed; /* when it last answered or began to owe, and when it was last probed */
} fr_link;

bool fr_link_busy(const fr_link *link);

/* These two only queue, so any thread that holds the run's lock may call them. A NULL slice is a probe. */
int fr_link_add(fr_link *link, fr_sender *sender, const fr_slice *slice);
void fr_link_add_push(fr_link *link, fr_sender *sender, fr_pending_push *push);

/* Send what may be sent. */
int fr_link_advance(fr_link *link, fr_sender *sender);
void fr_link_on_grant(fr_link *link, fr_sender *sender, int64_t seq);

/* True if it acknowledges values, and not a probe. */
bool fr_link_on_ack(fr_link *link, fr_sender *sender, int64_t seq);
void fr_link_repeat_reserves(fr_link *link, fr_sender *sender);
bool fr_link_probe_if_silent(fr_link *link, fr_sender *sender);

/* Hang up, and move what the worker was owed to `owed`. */
void fr_link_close(fr_link *link, fr_queue *owed);

#endif
