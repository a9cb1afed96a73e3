/* Checks what a solver pushes against the study. Nothing is sent unless all of a call is right. */
#include <stdlib.h>
#include <string.h>

#include "run.h"
#include "values.h"

/* The arguments of any of the four functions. */
typedef struct {
    const char *field;
    int64_t step;
    fractile_cells cells;
    uint8_t width;
    const void *values;
    size_t control_count;
    const char *const *names;
    const double *const *doubles; /* the controls, as one or the other */
    const float *const *floats;
} push_call;

static int64_t step_at(const fr_field *field, size_t index) {
    return field->steps ? field->steps[index] : (int64_t)index;
}

static int find_step(const fr_field *field, int64_t step, size_t *index) {
    size_t low = 0, high = field->step_count;
    while (low < high) {
        *index = low + (high - low) / 2;
        if (step_at(field, *index) == step) {
            return FRACTILE_OK;
        } else if (step_at(field, *index) < step) {
            low = *index + 1;
        } else {
            high = *index;
        }
    }
    fr_fail(FRACTILE_USAGE, "'%s' has no step %" PRId64 ".", field->name, step);
    for (size_t i = 0; i < field->step_count; i++) {
        if (fr_add_choice(i, field->step_count)) {
            fr_add("%" PRId64, step_at(field, i));
        }
    }
    fr_add(".");
    return FRACTILE_USAGE;
}

/* The control's bit in `channels`; 0, with a message, if the field has no such control. */
static unsigned find_control(const fr_field *field, const char *name) {
    for (unsigned i = 0; name && i < field->control_count; i++) {
        if (strcmp(field->controls[i], name) == 0) {
            return i + 1;
        }
    }
    fr_fail(FRACTILE_USAGE, "'%s' has no control '%s'.", field->name, name ? name : "");
    for (size_t i = 0; i < field->control_count; i++) {
        if (fr_add_choice(i, field->control_count)) {
            fr_add("%s", field->controls[i]);
        }
    }
    fr_add("%s", field->control_count ? "." : " There are none.");
    return 0;
}

/* With no cells there is nothing to read, so any array may be NULL. */
static int gather_rows(const fr_field *field, const push_call *call, fr_slice *slice) {
    const void *rows[FR_CHANNELS] = {call->values};
    uint32_t channels = call->values != NULL;
    if (call->control_count && (!call->names || !(call->doubles || call->floats))) {
        return fr_fail(FRACTILE_USAGE, "the controls of '%s', or their names, are NULL", field->name);
    }
    for (size_t i = 0; i < call->control_count; i++) {
        unsigned bit = find_control(field, call->names[i]);
        if (!bit) {
            return FRACTILE_USAGE;
        }
        rows[bit] = call->doubles ? (const void *)call->doubles[i] : call->floats[i];
        if (channels >> bit & 1 || (!rows[bit] && slice->entry.count)) {
            return fr_fail(FRACTILE_USAGE, "control '%s' of '%s' is %s", call->names[i], field->name,
                           channels >> bit & 1 ? "given twice" : "NULL");
        }
        channels |= (uint32_t)1 << bit;
    }
    if (!channels && slice->entry.count) {
        return fr_fail(FRACTILE_USAGE, "nothing to push for '%s': values is NULL and there are no controls",
                       field->name);
    }
    slice->entry.channels = channels;
    for (unsigned bit = 0; bit <= field->control_count; bit++) {
        if (channels >> bit & 1) {
            slice->rows[slice->row_count++] = rows[bit];
        }
    }
    return FRACTILE_OK;
}

/* The server would refuse this too, but later, and by ending the run. */
static int check_channels(fractile_run *run, const fr_field *field, size_t step, fr_entry entry) {
    if (!run->channels && !(run->channels = calloc(run->study->field_count, sizeof *run->channels))) {
        return fr_out_of_memory();
    }
    uint32_t **used = &run->channels[entry.field];
    if (!*used && !(*used = calloc(field->step_count, sizeof **used))) {
        return fr_out_of_memory();
    }
    if ((*used)[step] && (*used)[step] != entry.channels) {
        return fr_fail(FRACTILE_USAGE,
                       "'%s' step %" PRId64 " was already pushed with another set of values and controls: "
                       "a field and its controls travel together, in one call",
                       field->name, entry.step);
    }
    (*used)[step] = entry.channels;
    return FRACTILE_OK;
}

/* A value that is out of range is sent alone. The server records it and refuses the run. */
static int check_range(fractile_run *run, const fr_field *field, const fr_slice *slice) {
    fr_slice alone;
    if (!fr_find_outside(field, slice, &alone)) {
        return FRACTILE_OK;
    }
    /* Without the first flush, the refusal would take along the earlier pushes that share its message. */
    int status = fr_session_flush(&run->session);
    status = status ? status : fr_session_push(&run->session, &alone);
    return status ? status : fr_session_flush(&run->session);
}

static int send_with_magnitudes(fractile_run *run, const fr_field *field, const fr_slice *slice) {
    const fr_field *target = fr_find_field(run, field->magnitude);
    fr_slice lengths;
    void *memory = NULL;
    int status = target ? fr_magnitudes(field, slice, &lengths, &memory) : FRACTILE_REFUSED;
    if (status) {
        return fr_session_fail(&run->session, status);
    }
    lengths.entry.field = (uint32_t)(target - run->study->fields);
    status = check_range(run, target, &lengths);
    status = status ? status : fr_session_push(&run->session, slice);
    status = status ? status : fr_session_push(&run->session, &lengths);
    free(memory);
    return status;
}

static int check_and_send(fractile_run *run, const push_call *call) {
    int status = fr_session_status(&run->session);
    if (status) {
        return status;
    }
    if (run->closed) {
        return fr_fail(FRACTILE_USAGE, "the run is closed, since the process is ending");
    }
    const fr_field *field = fr_find_field(run, call->field);
    if (!field) {
        return FRACTILE_USAGE;
    }
    uint32_t number = (uint32_t)(field - run->study->fields);
    fr_slice slice = {.entry = {.field = number, .step = call->step, .width = call->width}};
    size_t step = 0;
    status = find_step(field, call->step, &step);
    status = status ? status : fr_select(&run->selections, field, call->cells, &slice);
    status = status ? status : gather_rows(field, call, &slice);
    status = status ? status : fr_check_vectors(field, &slice);
    if (!status && slice.entry.count && field->control_count) {
        status = check_channels(run, field, step, slice.entry);
    }
    if (status == FRACTILE_SYSTEM) { /* the call was right, so the close must not report success */
        return fr_session_fail(&run->session, status);
    }
    status = status ? status : check_range(run, field, &slice);
    if (!status && field->magnitude && slice.entry.count && slice.entry.channels & 1) {
        return send_with_magnitudes(run, field, &slice);
    }
    return status ? status : fr_session_push(&run->session, &slice);
}

static int push(fractile_run *run, push_call call) {
    if (!run) {
        return fr_no_run();
    }
    if (fr_is_inherited(run)) {
        /* A forked child may end with no warning, so each of its pushes is a run of its own. */
        int status = fr_reopen(&run, run);
        if (status) {
            return status;
        }
        status = push(run, call);
        int closing = fractile_close(run);
        return closing ? closing : status;
    }
    pthread_mutex_lock(&run->calling);
    int status = check_and_send(run, &call);
    pthread_mutex_unlock(&run->calling);
    return status;
}

int fractile_push_controls(fractile_run *run, const char *field, int64_t step, fractile_cells cells,
                           const double *values, size_t count, const char *const *names,
                           const double *const *controls) {
    return push(run, (push_call){field, step, cells, sizeof *values, values, count, names, controls, NULL});
}

int fractile_push_controls_float(fractile_run *run, const char *field, int64_t step, fractile_cells cells,
                                 const float *values, size_t count, const char *const *names,
                                 const float *const *controls) {
    return push(run, (push_call){field, step, cells, sizeof *values, values, count, names, NULL, controls});
}

int fractile_push(fractile_run *run, const char *field, int64_t step, fractile_cells cells,
                  const double *values) {
    return fractile_push_controls(run, field, step, cells, values, 0, NULL, NULL);
}

int fractile_push_float(fractile_run *run, const char *field, int64_t step, fractile_cells cells,
                        const float *values) {
    return fractile_push_controls_float(run, field, step, cells, values, 0, NULL, NULL);
}
