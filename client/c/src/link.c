#include "link.h"

#include "text.h"

enum { MOST_RESERVES = 8 };

bool fr_link_busy(const fr_link *link) {
    return link->queued.first || link->reserved.first || link->sent.first;
}

void fr_link_add_push(fr_link *link, fr_sender *sender, fr_pending_push *push) {
    if (link->queued.last) {
        link->queued.last->open = false;
    }
    push->seq = sender->next_seq++;
    fr_enqueue(&link->queued, push);
}

int fr_link_add(fr_link *link, fr_sender *sender, const fr_slice *slice) {
    size_t size = slice ? fr_slice_size(slice) : 0;
    fr_pending_push *push = link->queued.last;
    if (!push || !push->open || !fr_make_room(&sender->pool, push, size)) {
        size_t room = fr_link_busy(link) ? fr_batch_bytes(&sender->pool, size) : size;
        if (!(push = fr_take_push(&sender->pool, room))) {
            return fr_out_of_memory();
        }
        fr_link_add_push(link, sender, push);
    }
    if (slice) {
        fr_fill_push(push, slice);
    }
    push->open = push->size + size <= zmq_msg_size(&push->buffer) && push->entry_count < FR_SLICES;
    return FRACTILE_OK;
}

static void send_reserve(fr_link *link, fr_sender *sender, const fr_pending_push *push) {
    fr_encode_reserve(&sender->transport.header, push->seq, push->size);
    fr_send(&sender->transport, link->socket);
}

static void send_push(fr_link *link, fr_sender *sender, fr_pending_push *push, bool ungranted) {
    push->sends++;
    push->sent_before = sender->next_seq;
    push->ungranted = ungranted;
    link->ungranted_bytes += ungranted ? push->size : 0;
    fr_enqueue(&link->sent, push);
    fr_encode_push(&sender->transport.header, push->seq, link->worker->epoch, sender->ticket, push->entries,
                   push->entry_count);
    fr_send_with_payload(&sender->transport, link->socket, &push->buffer, push->size);
}

int fr_link_advance(fr_link *link, fr_sender *sender) {
    if (!link->awaited) {
        link->heard = sender->now;
    }
    link->awaited = fr_link_busy(link);
    if (link->awaited && !link->socket) {
        int status =
            fr_dial_worker(&sender->transport, link->worker->address, link->worker->key, &link->socket);
        if (status) {
            return status;
        }
    }
    for (fr_pending_push *push; (push = link->queued.first);) {
        if (push->open && (link->sent.first || link->reserved.first)) {
            break; /* a batch grows while the worker has something else to answer */
        }
        push->open = false;
        if (!link->reserved.first && link->ungranted_bytes + push->size <= FR_FREE_BYTES) {
            send_push(link, sender, fr_dequeue(&link->queued), true);
        } else if (link->reserved.count < MOST_RESERVES) {
            fr_enqueue(&link->reserved, fr_dequeue(&link->queued));
            send_reserve(link, sender, push);
        } else {
            break;
        }
    }
    return FRACTILE_OK;
}

void fr_link_on_grant(fr_link *link, fr_sender *sender, int64_t seq) {
    fr_pending_push *push = fr_dequeue_seq(&link->reserved, seq);
    link->heard = sender->now;
    if (push) {
        send_push(link, sender, push, false);
    }
}

static fr_pending_push *unsend(fr_link *link, fr_pending_push *push) {
    link->ungranted_bytes -= push->ungranted ? push->size : 0;
    return push;
}

bool fr_link_on_ack(fr_link *link, fr_sender *sender, int64_t seq) {
    fr_pending_push *push = fr_dequeue_seq(&link->sent, seq);
    link->heard = sender->now;
    if (push) {
        bool had_values = push->entry_count > 0;
        /* If it was sent twice, ZeroMQ may still hold a copy to send. */
        fr_give_back(&sender->pool, unsend(link, push), push->sends == 1);
        return had_values;
    }
    /* This answers a probe. The worker answers in order, so what left before it will never be answered. */
    fr_queue lost = {0};
    while (link->sent.first && link->sent.first->sent_before <= seq) {
        fr_enqueue(&lost, unsend(link, fr_dequeue(&link->sent)));
    }
    fr_prepend(&link->queued, &lost);
    fr_link_repeat_reserves(link, sender);
    return false;
}

void fr_link_repeat_reserves(fr_link *link, fr_sender *sender) {
    for (const fr_pending_push *push = link->reserved.first; push; push = push->next) {
        send_reserve(link, sender, push);
    }
}

bool fr_link_probe_if_silent(fr_link *link, fr_sender *sender) {
    if (!link->awaited || sender->now - link->heard < FR_RETRY || sender->now - link->probed < FR_RETRY) {
        return false;
    }
    link->probed = sender->now;
    fr_encode_push(&sender->transport.header, sender->next_seq++, link->worker->epoch, sender->ticket, NULL,
                   0);
    fr_send_with_payload(&sender->transport, link->socket, NULL, 0);
    return true;
}

void fr_link_close(fr_link *link, fr_queue *owed) {
    if (link->socket) {
        zmq_close(link->socket);
    }
    fr_prepend(owed, &link->queued);
    fr_prepend(owed, &link->reserved);
    fr_prepend(owed, &link->sent);
    *link = (fr_link){0};
}
