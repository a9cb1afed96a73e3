/* A run's side of the protocol: layouts, retries and deadlines. No threads here: callers hold the run's lock.
 */
#ifndef FR_MACHINE_H
#define FR_MACHINE_H

#include "link.h"
#include "text.h"

/* A hello or a goodbye that awaits its answer. */
typedef struct {
    int64_t seq; /* 0 if there is none */
    bool goodbye, durable;
    bool sent;
    double since, due;
    char busy_reason[256]; /* the coordinator's last reason for being busy */
} fr_pending_request;

typedef struct {
    const fr_settings *settings;
    fr_sender sender;
    fr_identity identity;
    char id[32];
    fr_pending_request request;
    fr_welcome *study;  /* the first welcome, whose fields never change: they are read with no lock */
    fr_welcome *layout; /* the latest that named workers */
    fr_link *links;     /* in the order of its workers */
    size_t link_count;
    unsigned generation; /* changes whenever `links` does */
    bool ended;          /* by a farewell, or with `status` and `message` */
    int status;
    char message[FR_MESSAGE_BYTES];
} fr_machine;

/* Free the state machine afterwards, whatever this returns. */
int fr_machine_open(fr_machine *machine, const fr_settings *settings);
void fr_machine_free(fr_machine *machine);

/* For the solver's threads. These touch no socket. */

/* The next piece of `whole`, from position `at`, and the link to its owner. */
int fr_machine_cut(fr_machine *machine, const fr_slice *whole, uint32_t at, fr_link **link, fr_slice *piece);

/* Share a push of another layout among the present workers, and give it back. */
int fr_machine_recut(fr_machine *machine, fr_pending_push *push);

/* Have all that is queued sent, and make each worker that the run has used answer once more. */
int fr_machine_flush(fr_machine *machine);
bool fr_machine_owes(const fr_machine *machine);
void fr_machine_say_goodbye(fr_machine *machine, bool durable);

/* End the run, with this thread's message as the cause. */
void fr_machine_fail(fr_machine *machine, int status);

/* For the thread that has the sockets. */

/* Handle what has arrived, send what is due and watch the deadlines. `gap` is the time since the last call.
 */
void fr_machine_advance(fr_machine *machine, double gap);

/* Once the run has ended: let go of its sockets and its pushes. */
void fr_machine_hang_up(fr_machine *machine);

#endif
