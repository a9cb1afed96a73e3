#include "messages.h"

#include <stdlib.h>
#include <string.h>

enum { VERSION = 1 };

/* Writes a key, and leaves its value to the caller. */
static fr_writer *key(fr_writer *out, const char *name) {
    fr_write_text(out, name);
    return out;
}

static void begin(fr_writer *out, const char *type, int64_t seq, size_t other_keys) {
    out->size = 0;
    fr_write_map(out, 3 + other_keys);
    fr_write_natural(key(out, "v"), VERSION);
    fr_write_text(key(out, "type"), type);
    fr_write_natural(key(out, "seq"), (uint64_t)seq);
}

static void write_marks(fr_writer *out, const fr_identity *identity) {
    fr_write_map(key(out, "marks"), identity->mark_count);
    for (size_t i = 0; i < identity->mark_count; i++) {
        fr_write_natural(key(out, identity->marks[i].epoch), (uint64_t)identity->marks[i].mark);
    }
}

void fr_encode_hello(fr_writer *out, int64_t seq, const fr_identity *identity, const char *layout) {
    begin(out, "hello", seq, 6);
    fr_write_text(key(out, "run"), identity->run);
    fr_write_natural(key(out, "member"), (uint64_t)identity->member);
    fr_write_map(key(out, "inputs"), identity->input_count);
    for (size_t i = 0; i < identity->input_count; i++) {
        fr_write_double(key(out, identity->inputs[i].name), identity->inputs[i].value);
    }
    fr_write_text(key(out, "study"), identity->study);
    fr_write_text(key(out, "layout"), layout);
    write_marks(out, identity);
}

void fr_encode_goodbye(fr_writer *out, int64_t seq, const fr_identity *identity, bool durable) {
    begin(out, "goodbye", seq, 4);
    fr_write_text(key(out, "run"), identity->run);
    fr_write_text(key(out, "study"), identity->study);
    write_marks(out, identity);
    fr_write_bool(key(out, "durable"), durable);
}

void fr_encode_reserve(fr_writer *out, int64_t seq, size_t bytes) {
    begin(out, "reserve", seq, 1);
    fr_write_natural(key(out, "bytes"), bytes);
}

void fr_encode_push(fr_writer *out, int64_t seq, const char *epoch, fr_ticket ticket, const fr_entry *entries,
                    size_t count) {
    begin(out, "push", seq, 3);
    fr_write_text(key(out, "epoch"), epoch);
    fr_write_binary(key(out, "ticket"), ticket.bytes, ticket.size);
    fr_write_array(key(out, "slices"), count);
    for (size_t i = 0; i < count; i++) {
        fr_entry e = entries[i];
        uint64_t items[7] = {e.field, (uint64_t)e.step, e.start, e.count, e.width, e.channels, e.scattered};
        fr_write_array(out, 7);
        for (size_t item = 0; item < 7; item++) {
            fr_write_natural(out, items[item]);
        }
    }
}

static int64_t natural_at(fr_reader map, const char *name) {
    fr_reader value = fr_find(map, name);
    return fr_read_natural(&value);
}

static char *copy_at(fr_reader map, const char *name, size_t *size) {
    fr_reader value = fr_find(map, name);
    return fr_read_copy(&value, size);
}

/* Cuts short what does not fit. */
static void text_at(fr_reader map, const char *name, char *text, size_t capacity) {
    fr_reader value = fr_find(map, name);
    size_t size;
    const uint8_t *bytes = fr_read_bytes(&value, &size);
    size = size < capacity ? size : capacity - 1;
    if (bytes) {
        memcpy(text, bytes, size);
    }
    text[size] = '\0';
}

void fr_decode_reply(fr_reply *reply, const void *header, size_t size) {
    static const char *const types[] = {"", "welcome", "farewell", "grant", "ack", "refusal"};
    bool failed = false;
    fr_reader map = {header, (const uint8_t *)header + size, &failed};
    char type[16];
    memset(reply, 0, sizeof *reply);
    fr_skip(&(fr_reader){map.at, map.end, &failed}); /* all of it must be sound, not only what is read */
    text_at(map, "type", type, sizeof type);
    for (int kind = FR_WELCOME; kind <= FR_REFUSAL; kind++) {
        if (strcmp(type, types[kind]) == 0) {
            reply->kind = (fr_kind)kind;
        }
    }
    reply->seq = natural_at(map, "seq");
    if (reply->kind == FR_REFUSAL) { /* of any version, since the version may be what it refuses */
        text_at(map, "code", reply->code, sizeof reply->code);
        text_at(map, "reason", reply->reason, sizeof reply->reason);
    } else if (natural_at(map, "v") != VERSION) {
        failed = true;
    } else if (reply->kind == FR_ACK) {
        reply->mark = natural_at(map, "mark");
    } else if (reply->kind == FR_WELCOME || reply->kind == FR_FAREWELL) {
        fr_reader lost = fr_find(map, "lost");
        reply->lost = fr_read_array(&lost);
    }
    if (failed) {
        reply->kind = FR_UNKNOWN;
    }
}

/* Zeroed room for the items of the array at `array`, which moves to the first of them. */
static void *allocate(fr_reader *array, size_t item_size, size_t *count) {
    size_t wanted = fr_read_array(array);
    void *items = calloc(wanted + 1, item_size);
    *array->failed |= !items;
    *count = items ? wanted : 0;
    return items;
}

static int64_t *read_naturals(fr_reader array, size_t *count) {
    int64_t *numbers = allocate(&array, sizeof *numbers, count);
    for (size_t i = 0; i < *count; i++) {
        numbers[i] = fr_read_natural(&array);
    }
    return numbers;
}

static bool has_key(fr_reader map, const char *name) {
    bool missing = *map.failed;
    fr_find((fr_reader){map.at, map.end, &missing}, name);
    return !missing;
}

static void read_optional_keys(fr_field *field, fr_reader map) {
    if (has_key(map, "valid_range")) {
        fr_reader ends = fr_find(map, "valid_range");
        size_t size;
        const uint8_t *bytes = fr_read_bytes(&ends, &size);
        if ((field->bounded = bytes && size == sizeof field->valid_range)) {
            memcpy(field->valid_range, bytes, size);
        }
    }
    if (has_key(map, "components")) {
        fr_reader names = fr_find(map, "components");
        field->components = fr_read_array(&names);
    }
    if (field->components && has_key(map, "magnitude")) {
        field->magnitude = copy_at(map, "magnitude", NULL);
    }
}

static void read_field(fr_field *field, fr_reader map, size_t workers) {
    field->name = copy_at(map, "name", NULL);
    field->shape = read_naturals(fr_find(map, "shape"), &field->axes);
    field->cells = 1;
    for (size_t axis = 0; axis < field->axes && !*map.failed; axis++) {
        *map.failed |= field->shape[axis] < 1 || field->shape[axis] > UINT32_MAX / field->cells;
        field->cells *= *map.failed ? 1 : field->shape[axis];
    }

    fr_reader steps = fr_find(map, "steps");
    if (fr_at_array(&steps)) {
        field->steps = read_naturals(steps, &field->step_count);
    } else {
        field->step_count = (size_t)fr_read_natural(&steps);
    }

    fr_reader controls = fr_find(map, "controls");
    field->controls = allocate(&controls, sizeof *field->controls, &field->control_count);
    for (size_t i = 0; i < field->control_count; i++) {
        field->controls[i] = fr_read_copy(&controls, NULL);
    }

    fr_reader owners = fr_find(map, "owners");
    size_t count;
    field->owners = allocate(&owners, 2 * sizeof *field->owners, &count);
    for (size_t i = 0; i < count; i++) {
        bool pair = fr_read_array(&owners) == 2;
        field->owners[2 * i] = fr_read_natural(&owners);
        field->owners[2 * i + 1] = fr_read_natural(&owners);
        *map.failed |= !pair;
    }
    read_optional_keys(field, map);
    *map.failed |= count != workers || field->control_count >= FR_CHANNELS;
}

fr_welcome *fr_decode_welcome(const void *header, size_t size, const char *known_layout) {
    bool failed = false;
    fr_reader map = {header, (const uint8_t *)header + size, &failed};
    fr_welcome *welcome = calloc(1, sizeof *welcome);
    if (!welcome) {
        return NULL;
    }
    welcome->study = copy_at(map, "study", NULL);
    welcome->layout = copy_at(map, "layout", NULL);
    welcome->ticket.bytes = copy_at(map, "ticket", &welcome->ticket.size);
    if (!failed && (!known_layout || strcmp(welcome->layout, known_layout) != 0)) {
        fr_reader workers = fr_find(map, "workers"), fields = fr_find(map, "fields");
        welcome->workers = allocate(&workers, sizeof *welcome->workers, &welcome->worker_count);
        for (size_t i = 0; i < welcome->worker_count; i++, fr_skip(&workers)) {
            welcome->workers[i].address = copy_at(workers, "address", NULL);
            welcome->workers[i].epoch = copy_at(workers, "epoch", NULL);
            welcome->workers[i].key = copy_at(workers, "key", NULL);
        }
        welcome->fields = allocate(&fields, sizeof *welcome->fields, &welcome->field_count);
        for (size_t i = 0; i < welcome->field_count && !failed; i++, fr_skip(&fields)) {
            read_field(&welcome->fields[i], fields, welcome->worker_count);
        }
    }
    if (failed) {
        fr_free_welcome(welcome);
        return NULL;
    }
    return welcome;
}

void fr_free_welcome(fr_welcome *welcome) {
    if (!welcome) {
        return;
    }
    for (size_t i = 0; i < welcome->field_count; i++) {
        fr_field *field = &welcome->fields[i];
        for (size_t control = 0; control < field->control_count; control++) {
            free(field->controls[control]);
        }
        free(field->name);
        free(field->shape);
        free(field->steps);
        free(field->controls);
        free(field->owners);
        free(field->magnitude);
    }
    for (size_t i = 0; i < welcome->worker_count; i++) {
        free(welcome->workers[i].address);
        free(welcome->workers[i].epoch);
        free(welcome->workers[i].key);
    }
    free(welcome->fields);
    free(welcome->workers);
    free(welcome->study);
    free(welcome->layout);
    free(welcome->ticket.bytes);
    free(welcome);
}
