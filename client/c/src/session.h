/* A machine, and the thread that keeps it going while the solver computes.
 *
 * That thread alone uses the sockets. Callers queue work under the lock, ring its wake_out, and wait for it
 * to say that something has changed. It also keeps every deadline, so no wait here needs one.
 */
#ifndef FR_SESSION_H
#define FR_SESSION_H

#include <pthread.h>

#include "machine.h"

typedef struct {
    fr_machine machine;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    pthread_t thread;
    bool running;
    int wake_in, wake_out; /* the two ends of a pipe */
    bool woken;
} fr_session;

/* One thread at a time may call these. Free the session afterwards, whatever opening it returns. */
int fr_session_open(fr_session *session, const fr_settings *settings);
int fr_session_status(fr_session *session);
int fr_session_push(fr_session *session, const fr_slice *whole);
int fr_session_flush(fr_session *session);

/* End the run with this thread's message, and return how it ended. */
int fr_session_fail(fr_session *session, int status);

/* Returns once the thread has ended. May be repeated. */
int fr_session_finish(fr_session *session, bool durable);
void fr_session_free(fr_session *session);

#endif
