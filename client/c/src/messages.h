/* The headers of protocol/SPEC.md. No I/O here. */
#ifndef FR_MESSAGES_H
#define FR_MESSAGES_H

#include "fractile.h"
#include "pack.h"
#include "slices.h"

typedef struct {
    char *epoch;
    int64_t mark;
} fr_mark;

/* What a run tells the coordinator of itself. */
typedef struct {
    const char *run, *study;
    int64_t member;
    const fractile_input *inputs;
    size_t input_count;
    fr_mark *marks;
    size_t mark_count;
} fr_identity;

typedef struct {
    char *bytes;
    size_t size;
} fr_ticket;

/* Each replaces what `out` held. */
void fr_encode_hello(fr_writer *out, int64_t seq, const fr_identity *identity, const char *layout);
void fr_encode_goodbye(fr_writer *out, int64_t seq, const fr_identity *identity, bool durable);
void fr_encode_reserve(fr_writer *out, int64_t seq, size_t bytes);
void fr_encode_push(fr_writer *out, int64_t seq, const char *epoch, fr_ticket ticket, const fr_entry *entries,
                    size_t count);

typedef enum { FR_UNKNOWN, FR_WELCOME, FR_FAREWELL, FR_GRANT, FR_ACK, FR_REFUSAL } fr_kind;

typedef struct {
    fr_kind kind;
    int64_t seq;
    int64_t mark; /* of an ack */
    size_t lost;  /* of a welcome or a farewell: how many epochs */
    char code[32], reason[1024];
} fr_reply;

/* Anything that cannot be read, or that needs no attention, is FR_UNKNOWN. */
void fr_decode_reply(fr_reply *reply, const void *header, size_t size);

typedef struct {
    char *name;
    int64_t *shape, cells, *steps;
    size_t axes, step_count, control_count;
    char **controls;
    int64_t *owners; /* start and stop, for each worker */
    bool bounded;    /* it has a valid range */
    double valid_range[2];
    size_t components; /* 0 unless it is a vector, whose components are the last axis of `shape` */
    char *magnitude;   /* the field that takes a vector's length, or NULL */
} fr_field;

typedef struct {
    char *address, *epoch, *key;
} fr_worker;

typedef struct {
    char *study, *layout;
    fr_ticket ticket;
    fr_field *fields; /* none, and no workers, if the layout is the known one */
    fr_worker *workers;
    size_t field_count, worker_count;
} fr_welcome;

/* NULL if it cannot be read. */
fr_welcome *fr_decode_welcome(const void *header, size_t size, const char *known_layout);
void fr_free_welcome(fr_welcome *welcome);

#endif
