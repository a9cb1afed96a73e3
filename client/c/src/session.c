#include "session.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { TICK_MILLISECONDS = 25 }; /* between looks at retries and deadlines */

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* Wait, with the lock released, for a message, a wake-up or the next tick. */
static int sleep_on_sockets(fr_session *session) {
    fr_machine *machine = &session->machine;
    zmq_pollitem_t *items = calloc(machine->link_count + 3, sizeof *items);
    if (!items) {
        return fr_out_of_memory();
    }
    int count = 0;
    items[count++] = (zmq_pollitem_t){.fd = session->wake_in, .events = ZMQ_POLLIN};
    items[count++] = (zmq_pollitem_t){.socket = machine->sender.transport.coordinator, .events = ZMQ_POLLIN};
    items[count++] = (zmq_pollitem_t){.socket = machine->sender.transport.monitor, .events = ZMQ_POLLIN};
    for (size_t i = 0; i < machine->link_count; i++) {
        if (machine->links[i].socket) {
            items[count++] = (zmq_pollitem_t){.socket = machine->links[i].socket, .events = ZMQ_POLLIN};
        }
    }
    /* With nothing to await there is no tick, which would be noise on the solver's core. */
    long patience = fr_machine_owes(machine) || machine->request.seq ? TICK_MILLISECONDS : -1;
    pthread_mutex_unlock(&session->lock);
    int error = zmq_poll(items, count, patience) < 0 ? zmq_errno() : 0;
    free(items);
    pthread_mutex_lock(&session->lock);
    char byte;
    if (session->woken && read(session->wake_in, &byte, 1) == 1) {
        session->woken = false;
    }
    if (error && error != EINTR) {
        return fr_fail(FRACTILE_SYSTEM, "ZeroMQ cannot wait for the server: %s.", zmq_strerror(error));
    }
    return FRACTILE_OK;
}

static void *serve(void *argument) {
    fr_session *session = argument;
    fr_machine *machine = &session->machine;
    pthread_mutex_lock(&session->lock);
    for (double before = seconds(), now = before; !machine->ended; before = now, now = seconds()) {
        fr_machine_advance(machine, now - before);
        pthread_cond_broadcast(&session->changed);
        int status = machine->ended ? FRACTILE_OK : sleep_on_sockets(session);
        if (status) {
            fr_machine_fail(machine, status);
        }
    }
    fr_machine_hang_up(machine);
    pthread_cond_broadcast(&session->changed);
    pthread_mutex_unlock(&session->lock);
    return NULL;
}

static void wake(fr_session *session) {
    if (!session->woken) {
        session->woken = write(session->wake_out, "!", 1) == 1;
    }
}

static int start(fr_session *session) {
    int ends[2];
    if (pipe(ends) != 0) {
        return fr_fail(FRACTILE_SYSTEM, "cannot open a pipe: %s.", strerror(errno));
    }
    for (int end = 0; end < 2; end++) {
        fcntl(ends[end], F_SETFD, FD_CLOEXEC);
    }
    session->wake_in = ends[0];
    session->wake_out = ends[1];

    /* The solver's signals are for the solver's threads. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&session->thread, NULL, serve, session);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    session->running = !error;
    return error ? fr_fail(FRACTILE_SYSTEM, "cannot start a thread: %s.", strerror(error)) : FRACTILE_OK;
}

/* Release the lock, and return how the run stands. A failure of the caller's, `status`, ends it. */
static int leave(fr_session *session, int status) {
    fr_machine *machine = &session->machine;
    if (status) {
        fr_machine_fail(machine, status);
        wake(session);
    }
    status = machine->status ? fr_fail(machine->status, "%s", machine->message) : FRACTILE_OK;
    pthread_mutex_unlock(&session->lock);
    return status;
}

static void await_change(fr_session *session) {
    pthread_cond_wait(&session->changed, &session->lock);
}

int fr_session_open(fr_session *session, const fr_settings *settings) {
    session->wake_in = session->wake_out = -1;
    session->running = session->woken = false;
    pthread_mutex_init(&session->lock, NULL);
    pthread_cond_init(&session->changed, NULL);
    int status = fr_machine_open(&session->machine, settings);
    if (status || (status = start(session))) {
        return status;
    }
    pthread_mutex_lock(&session->lock);
    while (!session->machine.ended && !session->machine.study) {
        await_change(session);
    }
    return leave(session, FRACTILE_OK);
}

int fr_session_fail(fr_session *session, int status) {
    pthread_mutex_lock(&session->lock);
    return leave(session, status);
}

int fr_session_status(fr_session *session) {
    return fr_session_fail(session, FRACTILE_OK);
}

/* The lock is released for the copy, so that earlier pieces leave meanwhile. */
static int add_large(fr_session *session, fr_link *link, const fr_slice *piece) {
    fr_machine *machine = &session->machine;
    unsigned generation = machine->generation;
    fr_pending_push *push = fr_take_push(&machine->sender.pool, fr_slice_size(piece));
    if (!push) {
        return fr_out_of_memory();
    }
    pthread_mutex_unlock(&session->lock);
    fr_fill_push(push, piece);
    pthread_mutex_lock(&session->lock);
    if (generation != machine->generation) {
        return fr_machine_recut(machine, push);
    }
    fr_link_add_push(link, &machine->sender, push);
    return FRACTILE_OK;
}

int fr_session_push(fr_session *session, const fr_slice *whole) {
    fr_machine *machine = &session->machine;
    int status = FRACTILE_OK;
    pthread_mutex_lock(&session->lock);
    for (uint32_t at = 0; at < whole->entry.count && !machine->ended && !status;) {
        fr_link *link;
        fr_slice piece;
        if ((status = fr_machine_cut(machine, whole, at, &link, &piece))) {
            break;
        }
        size_t size = fr_slice_size(&piece), queued = link->queued.count;
        if (!fr_has_room(&machine->sender.pool, size)) {
            await_change(session); /* and cut again: the workers may have changed */
            continue;
        }
        bool large = size >= FR_LARGE_BYTES;
        status = large ? add_large(session, link, &piece) : fr_link_add(link, &machine->sender, &piece);
        at += piece.entry.count;
        if (large || link->queued.count != queued) { /* else it joined a batch that awaits an answer */
            wake(session);
        }
    }
    return leave(session, status);
}

static int drain(fr_session *session) {
    fr_machine *machine = &session->machine;
    int status = machine->ended ? FRACTILE_OK : fr_machine_flush(machine);
    wake(session);
    while (!status && !machine->ended && fr_machine_owes(machine)) {
        await_change(session);
    }
    return status;
}

int fr_session_flush(fr_session *session) {
    pthread_mutex_lock(&session->lock);
    return leave(session, drain(session));
}

static void join(fr_session *session) {
    if (session->running) {
        pthread_join(session->thread, NULL);
        session->running = false;
    }
}

int fr_session_finish(fr_session *session, bool durable) {
    pthread_mutex_lock(&session->lock);
    int status = drain(session);
    if (!status && !session->machine.ended) {
        fr_machine_say_goodbye(&session->machine, durable);
        wake(session);
    }
    leave(session, status);
    join(session);
    return fr_session_status(session);
}

void fr_session_free(fr_session *session) {
    join(session);
    fr_machine_free(&session->machine);
    if (session->wake_in >= 0) {
        close(session->wake_in);
        close(session->wake_out);
    }
    pthread_cond_destroy(&session->changed);
    pthread_mutex_destroy(&session->lock);
}
