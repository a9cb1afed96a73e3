/* The memory that holds pushes until they are acknowledged. */
#ifndef FR_PENDING_H
#define FR_PENDING_H

#include <zmq.h>

#include "slices.h"

#define FR_FREE_BYTES ((size_t)32 << 10)    /* payload that a socket may have in flight with no grant */
#define FR_BATCH_BYTES (FR_FREE_BYTES / 4)  /* the least room in a message, so that several need no grant */
#define FR_LARGE_BYTES (FR_PIECE_BYTES / 8) /* a slice of this size has a message to itself */
#define FR_SLICES 1024                      /* in one message */

/* One push message. With no entries it is a run's closing probe. */
typedef struct fr_pending_push {
    struct fr_pending_push *next;
    zmq_msg_t buffer; /* ZeroMQ counts its references, so it outlives the push while it is being sent */
    size_t size;
    fr_entry *entries;
    size_t entry_count, entry_capacity;
    int64_t seq;
    int64_t sent_before; /* every message with this seq or a greater one left after it */
    unsigned sends;
    bool open;      /* small slices may still join it */
    bool ungranted; /* counts against FR_FREE_BYTES */
} fr_pending_push;

typedef struct {
    fr_pending_push *first, *last;
    size_t count;
} fr_queue;

void fr_enqueue(fr_queue *queue, fr_pending_push *push);

/* Each gives NULL if there is no such push. */
fr_pending_push *fr_dequeue(fr_queue *queue);
fr_pending_push *fr_dequeue_seq(fr_queue *queue, int64_t seq);

/* Move all of `front` to before the pushes of `queue`. */
void fr_prepend(fr_queue *queue, fr_queue *front);

/* Invariant: `used` and `spare_bytes` together stay within the budget, if callers ask for room first. */
typedef struct {
    size_t budget, used, spare_bytes;
    fr_queue spare; /* reuse spares the solver page faults */
} fr_pool;

bool fr_has_room(const fr_pool *pool, size_t size);

/* The room for a message that starts with a slice of `size` bytes. A message costs the worker as much as ten
 * thousand values do, so slices are gathered while it is busy. */
size_t fr_batch_bytes(const fr_pool *pool, size_t size);

/* An empty push with room for one slice of `size` bytes, or NULL. */
fr_pending_push *fr_take_push(fr_pool *pool, size_t size);

/* Whether the push has, or could be given, room for one more slice. */
bool fr_make_room(fr_pool *pool, fr_pending_push *push, size_t size);

/* Copy a slice into room that the push has. Touches nothing but the push. */
void fr_fill_push(fr_pending_push *push, const fr_slice *slice);

/* A push is `reusable` if ZeroMQ has no more use for its bytes. */
void fr_give_back(fr_pool *pool, fr_pending_push *push, bool reusable);
void fr_drop_spares(fr_pool *pool);

#endif
