/* Opening, asking and closing. */
#include "run.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static fractile_run *open_runs;
static pthread_mutex_t open_runs_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t fork_watched = PTHREAD_ONCE_INIT;

static void lock_runs(void) {
    pthread_mutex_lock(&open_runs_lock);
}

static void unlock_runs(void) {
    pthread_mutex_unlock(&open_runs_lock);
}

static void watch_fork(void) {
    pthread_atfork(lock_runs, unlock_runs, unlock_runs);
}

static void list(fractile_run *run) {
    pthread_once(&fork_watched, watch_fork);
    lock_runs();
    run->next = open_runs;
    open_runs = run;
    unlock_runs();
}

static void unlist(const fractile_run *run) {
    lock_runs();
    fractile_run **place = &open_runs;
    while (*place && *place != run) {
        place = &(*place)->next;
    }
    if (*place) {
        *place = run->next;
    }
    unlock_runs();
}

int fr_no_run(void) {
    return fr_fail(FRACTILE_USAGE, "there is no open run: connect first, and check that it succeeded");
}

bool fr_is_inherited(const fractile_run *run) {
    return run->process != getpid();
}

/* A solver that ends without closing still delivers, or says what it did not. Unlike an atexit handler, this
 * runs after the solver's own handlers and static destructors, which may yet push and close. */
__attribute__((destructor)) static void close_at_exit(void) {
    lock_runs();
    for (fractile_run *run = open_runs; run; run = run->next) {
        if (fr_is_inherited(run)) {
            continue;
        }
        if (pthread_mutex_trylock(&run->calling) != 0) { /* exit from a signal handler or another thread */
            fprintf(stderr, "fractile: member %" PRId64 " exits in the middle of a push. Run it again.\n",
                    run->settings.member);
            continue;
        }
        if (fr_session_finish(&run->session, false)) {
            fprintf(stderr, "fractile: %s\n", fractile_error());
        }
        run->closed = true;
        pthread_mutex_unlock(&run->calling);
    }
    unlock_runs();
}

static void destroy(fractile_run *run) {
    for (size_t i = 0; run->channels && i < run->study->field_count; i++) {
        free(run->channels[i]);
    }
    free(run->channels);
    fr_forget_selections(run->selections);
    fr_session_free(&run->session);
    pthread_mutex_destroy(&run->calling);
    fr_free_settings(&run->settings);
    free(run);
}

/* Takes `settings` over. `status` is how reading them went. */
static int open_run(fractile_run **opened, fr_settings *settings, int status) {
    fractile_run *run = status ? NULL : calloc(1, sizeof *run);
    if (!run) {
        fr_free_settings(settings);
        return status ? status : fr_out_of_memory();
    }
    run->process = getpid();
    run->settings = *settings;
    pthread_mutex_init(&run->calling, NULL);
    if ((status = fr_session_open(&run->session, &run->settings))) {
        destroy(run);
        return status;
    }
    run->study = run->session.machine.study;
    list(run);
    *opened = run;
    return FRACTILE_OK;
}

int fractile_connect(fractile_run **run, const char *server, int64_t member,
                     const fractile_options *options) {
    if (!run) {
        return fr_fail(FRACTILE_USAGE, "fractile_connect needs the address of a pointer to put the run in");
    }
    fr_settings settings;
    *run = NULL;
    return open_run(run, &settings, fr_read_settings(&settings, server, member, options));
}

int fr_reopen(fractile_run **run, const fractile_run *inherited) {
    fr_settings settings;
    int status = fr_copy_settings(&settings, &inherited->settings);
    snprintf(settings.study, sizeof settings.study, "%s", inherited->study->study);
    return open_run(run, &settings, status);
}

int64_t fractile_member(const fractile_run *run) {
    return run ? run->settings.member : -1;
}

int fractile_get_input(const fractile_run *run, const char *name, double *value) {
    if (!run) {
        return fr_no_run();
    }
    if (!name || !value) {
        return fr_fail(FRACTILE_USAGE, "the input's name, or the place for its value, is NULL");
    }
    const fractile_input *inputs = run->settings.inputs;
    size_t count = run->settings.input_count;
    for (size_t i = 0; i < count; i++) {
        if (strcmp(inputs[i].name, name) == 0) {
            *value = inputs[i].value;
            return FRACTILE_OK;
        }
    }
    fr_fail(FRACTILE_USAGE, "member %" PRId64 " has no input '%s'.", run->settings.member, name);
    for (size_t i = 0; i < count; i++) {
        if (fr_add_choice(i, count)) {
            fr_add("%s", inputs[i].name);
        }
    }
    fr_add("%s", count ? "." : " There are none: give them to connect, or set FRACTILE_INPUT_<name>.");
    return FRACTILE_USAGE;
}

const fr_field *fr_find_field(const fractile_run *run, const char *name) {
    const fr_field *fields = run->study->fields;
    size_t count = run->study->field_count;
    for (size_t i = 0; name && i < count; i++) {
        if (strcmp(fields[i].name, name) == 0) {
            return &fields[i];
        }
    }
    fr_fail(FRACTILE_USAGE, "the study has no field '%s'.", name ? name : "");
    for (size_t i = 0; i < count; i++) {
        if (fr_add_choice(i, count)) {
            fr_add("%s", fields[i].name);
        }
    }
    fr_add(".");
    return NULL;
}

int fractile_get_field(const fractile_run *run, const char *name, fractile_field *field) {
    if (!run) {
        return fr_no_run();
    }
    if (!field) {
        return fr_fail(FRACTILE_USAGE, "the place for the field's description is NULL");
    }
    const fr_field *found = fr_find_field(run, name);
    if (!found) {
        return FRACTILE_USAGE;
    }
    *field = (fractile_field){found->axes, found->shape, found->cells, found->step_count, found->steps};
    return FRACTILE_OK;
}

int fractile_flush(fractile_run *run) {
    if (!run) {
        return fr_no_run();
    }
    if (fr_is_inherited(run)) {
        return FRACTILE_OK; /* each push from here was delivered before it returned */
    }
    pthread_mutex_lock(&run->calling);
    int status = fr_session_flush(&run->session);
    pthread_mutex_unlock(&run->calling);
    return status;
}

static int close_run(fractile_run *run, bool durable) {
    if (!run) {
        return fr_no_run();
    }
    if (fr_is_inherited(run)) { /* the parent's sockets must be neither used nor closed here */
        return durable ? fr_fail(FRACTILE_USAGE, "a durable close belongs in the process that connected")
                       : FRACTILE_OK;
    }
    unlist(run);
    pthread_mutex_lock(&run->calling);
    int status = fr_session_finish(&run->session, durable);
    if (!status && durable && run->closed) {
        status = fr_fail(FRACTILE_USAGE, "the end of the process closed the run, with no checkpoint");
    }
    pthread_mutex_unlock(&run->calling);
    destroy(run);
    return status;
}

int fractile_close(fractile_run *run) {
    return close_run(run, false);
}

int fractile_close_durable(fractile_run *run) {
    return close_run(run, true);
}
