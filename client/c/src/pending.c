#include "pending.h"

#include <stdlib.h>

enum { GATHERED = 128 }; /* slices that a batch has room for, if they fit in a message */

void fr_enqueue(fr_queue *queue, fr_pending_push *push) {
    push->next = NULL;
    *(queue->last ? &queue->last->next : &queue->first) = push;
    queue->last = push;
    queue->count++;
}

/* Take out the push that follows `before`, or with NULL the first. */
static fr_pending_push *unlink_after(fr_queue *queue, fr_pending_push *before) {
    fr_pending_push **place = before ? &before->next : &queue->first, *push = *place;
    if (push) {
        *place = push->next;
        queue->last = push->next ? queue->last : before;
        queue->count--;
    }
    return push;
}

fr_pending_push *fr_dequeue(fr_queue *queue) {
    return unlink_after(queue, NULL);
}

fr_pending_push *fr_dequeue_seq(fr_queue *queue, int64_t seq) {
    fr_pending_push *before = NULL;
    for (fr_pending_push *push = queue->first; push && push->seq != seq; push = push->next) {
        before = push;
    }
    return unlink_after(queue, before);
}

void fr_prepend(fr_queue *queue, fr_queue *front) {
    if (front->last) {
        front->last->next = queue->first;
        *queue =
            (fr_queue){front->first, queue->last ? queue->last : front->last, queue->count + front->count};
        *front = (fr_queue){0};
    }
}

static size_t capacity_for(size_t size) {
    return size > FR_BATCH_BYTES ? size : FR_BATCH_BYTES;
}

/* The entries of a batch of scalars outweigh its payload, so they count too, from the second on. */
static size_t weight(fr_pending_push *push) {
    return zmq_msg_size(&push->buffer) + (push->entry_capacity - 1) * sizeof(fr_entry);
}

static void destroy(fr_pending_push *push) {
    zmq_msg_close(&push->buffer);
    free(push->entries);
    free(push);
}

bool fr_has_room(const fr_pool *pool, size_t size) {
    return pool->used + capacity_for(size) <= pool->budget;
}

size_t fr_batch_bytes(const fr_pool *pool, size_t size) {
    size_t wanted = GATHERED * size < FR_PIECE_BYTES / 2 ? GATHERED * size : FR_PIECE_BYTES / 2;
    return wanted > size && pool->used + wanted <= pool->budget / 2 ? wanted : size;
}

static void shed_spares(fr_pool *pool, size_t wanted) {
    while (pool->spare.first && pool->used + pool->spare_bytes + wanted > pool->budget) {
        pool->spare_bytes -= weight(pool->spare.first);
        destroy(fr_dequeue(&pool->spare));
    }
}

static fr_pending_push *new_push(size_t capacity) {
    fr_pending_push *push = calloc(1, sizeof *push);
    fr_entry *entries = malloc(sizeof *entries);
    if (!push || !entries || zmq_msg_init_size(&push->buffer, capacity) != 0) {
        free(push);
        free(entries);
        return NULL;
    }
    push->entries = entries;
    push->entry_capacity = 1;
    return push;
}

fr_pending_push *fr_take_push(fr_pool *pool, size_t size) {
    size_t capacity = capacity_for(size);
    fr_pending_push *before = NULL, *push = pool->spare.first;
    for (; push && zmq_msg_size(&push->buffer) != capacity; push = push->next) {
        before = push;
    }
    if (push) {
        pool->spare_bytes -= weight(unlink_after(&pool->spare, before));
        push->size = push->entry_count = push->sends = 0;
        push->open = false;
    } else {
        shed_spares(pool, capacity);
        push = new_push(capacity);
    }
    pool->used += push ? weight(push) : 0;
    return push;
}

bool fr_make_room(fr_pool *pool, fr_pending_push *push, size_t size) {
    if (size > zmq_msg_size(&push->buffer) - push->size) {
        return false;
    }
    if (push->entry_count == push->entry_capacity) {
        size_t more = push->entry_capacity * sizeof(fr_entry);
        fr_entry *grown = fr_has_room(pool, more) ? realloc(push->entries, 2 * more) : NULL;
        if (!grown) {
            return false;
        }
        push->entries = grown;
        push->entry_capacity *= 2;
        pool->used += more;
        shed_spares(pool, 0);
    }
    return true;
}

void fr_fill_push(fr_pending_push *push, const fr_slice *slice) {
    fr_slice_write(slice, (uint8_t *)zmq_msg_data(&push->buffer) + push->size);
    push->entries[push->entry_count++] = slice->entry;
    push->size += fr_slice_size(slice);
}

void fr_give_back(fr_pool *pool, fr_pending_push *push, bool reusable) {
    pool->used -= weight(push);
    if (reusable) {
        pool->spare_bytes += weight(push);
        fr_enqueue(&pool->spare, push);
    } else {
        destroy(push);
    }
}

void fr_drop_spares(fr_pool *pool) {
    while (pool->spare.first) {
        destroy(fr_dequeue(&pool->spare));
    }
    pool->spare_bytes = 0;
}
