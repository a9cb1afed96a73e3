#include "machine.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "undelivered.h"

#define BUSY_RETRY 0.05
#define STALE_GRANT 0.5
#define LONGEST_GAP 1.0 /* a job that was suspended must not wake up and blame its peers for the silence */

static void make_id(fr_machine *machine) {
    /* The time, process and address tell runs apart even where there is no random device. */
    struct timespec now;
    uint64_t random = 0;
    clock_gettime(CLOCK_REALTIME, &now);
    int device = open("/dev/urandom", O_RDONLY | O_CLOEXEC);
    if (device < 0 || read(device, &random, sizeof random) != sizeof random) {
        random = (uint64_t)getpid() << 40 ^ (uintptr_t)machine;
    }
    if (device >= 0) {
        close(device);
    }
    snprintf(machine->id, sizeof machine->id, "%016" PRIx64 "%08" PRIx32, random, (uint32_t)now.tv_nsec);
}

static void greet(fr_machine *machine) {
    if (!machine->request.seq) {
        machine->request = (fr_pending_request){.seq = machine->sender.next_seq++};
    }
}

void fr_machine_say_goodbye(fr_machine *machine, bool durable) {
    machine->request =
        (fr_pending_request){.seq = machine->sender.next_seq++, .goodbye = true, .durable = durable};
}

int fr_machine_open(fr_machine *machine, const fr_settings *settings) {
    *machine = (fr_machine){.settings = settings, .sender = {.pool.budget = settings->buffer, .next_seq = 1}};
    make_id(machine);
    machine->identity = (fr_identity){.run = machine->id,
                                      .study = settings->study,
                                      .member = settings->member,
                                      .inputs = settings->inputs,
                                      .input_count = settings->input_count};
    greet(machine);
    return fr_open_transport(&machine->sender.transport, settings);
}

void fr_machine_hang_up(fr_machine *machine) {
    fr_sender *sender = &machine->sender;
    fr_queue owed = {0};
    for (size_t i = 0; i < machine->link_count; i++) {
        fr_link_close(&machine->links[i], &owed);
    }
    while (owed.first) {
        fr_give_back(&sender->pool, fr_dequeue(&owed), false);
    }
    fr_drop_spares(&sender->pool);
    machine->link_count = 0;
    machine->generation++;

    bool listed_as_open = machine->status && sender->transport.handshakes.ever_let_in;
    if (listed_as_open) {
        fr_identity bare = {.run = machine->id, .study = ""};
        fr_encode_goodbye(&sender->transport.header, sender->next_seq++, &bare, false);
        fr_send(&sender->transport, sender->transport.coordinator);
    }
    fr_close_transport(&sender->transport, listed_as_open ? 100 : 0);
}

void fr_machine_free(fr_machine *machine) {
    fr_machine_hang_up(machine);
    for (size_t i = 0; i < machine->identity.mark_count; i++) {
        free(machine->identity.marks[i].epoch);
    }
    free(machine->identity.marks);
    free(machine->links);
    free(machine->sender.ticket.bytes);
    if (machine->layout != machine->study) {
        fr_free_welcome(machine->layout);
    }
    fr_free_welcome(machine->study);
}

void fr_machine_fail(fr_machine *machine, int status) {
    if (machine->ended) {
        return;
    }
    snprintf(machine->message, sizeof machine->message, "%s", fractile_error());
    fr_fail(status, "member %" PRId64 "%s: %s", machine->identity.member,
            status == FRACTILE_REFUSED ? " was refused" : "", machine->message);
    bool undelivered = fr_add_undelivered(machine->links, machine->link_count, machine->study);
    if (status == FRACTILE_UNAVAILABLE && (undelivered || machine->identity.mark_count)) {
        status = FRACTILE_DELIVERY;
    }
    if (status == FRACTILE_DELIVERY) {
        fr_add(" Run the member again.");
    }
    snprintf(machine->message, sizeof machine->message, "%s", fractile_error());
    machine->status = status;
    machine->ended = true;
}

int fr_machine_cut(fr_machine *machine, const fr_slice *whole, uint32_t at, fr_link **link, fr_slice *piece) {
    const int64_t *owners = machine->layout->fields[whole->entry.field].owners;
    uint32_t cell = fr_slice_cell(whole, at);
    for (size_t i = 0; i < machine->link_count; i++) {
        if (owners[2 * i] <= cell && cell < owners[2 * i + 1]) {
            *link = &machine->links[i];
            *piece = fr_slice_piece(whole, at, owners[2 * i + 1]);
            return FRACTILE_OK;
        }
    }
    return fr_fail(FRACTILE_REFUSED, "the server names no worker for cell %" PRIu32 ".", cell);
}

int fr_machine_recut(fr_machine *machine, fr_pending_push *push) {
    const uint8_t *payload = zmq_msg_data(&push->buffer);
    int status = FRACTILE_OK;
    for (size_t i = 0; i < push->entry_count && !status; i++) {
        fr_slice whole = fr_slice_read(push->entries[i], payload), piece = whole;
        payload += fr_slice_size(&whole);
        for (uint32_t at = 0; at < whole.entry.count && !status; at += piece.entry.count) {
            fr_link *link = NULL;
            status = fr_machine_cut(machine, &whole, at, &link, &piece);
            status = status ? status : fr_link_add(link, &machine->sender, &piece);
        }
    }
    fr_give_back(&machine->sender.pool, push, false);
    return status;
}

static fr_mark *find_mark(const fr_identity *identity, const char *epoch) {
    for (size_t i = 0; i < identity->mark_count; i++) {
        if (strcmp(identity->marks[i].epoch, epoch) == 0) {
            return &identity->marks[i];
        }
    }
    return NULL;
}

/* The marks of workers that have gone stay too: they are how the coordinator knows what was lost. */
static int note_mark(fr_identity *identity, const char *epoch, int64_t mark) {
    fr_mark *known = find_mark(identity, epoch);
    if (known) {
        known->mark = mark > known->mark ? mark : known->mark;
        return FRACTILE_OK;
    }
    char *copy = strdup(epoch);
    fr_mark *marks = copy ? realloc(identity->marks, (identity->mark_count + 1) * sizeof *marks) : NULL;
    if (!marks) {
        free(copy);
        return fr_out_of_memory();
    }
    marks[identity->mark_count++] = (fr_mark){copy, mark};
    identity->marks = marks;
    return FRACTILE_OK;
}

int fr_machine_flush(fr_machine *machine) {
    int status = FRACTILE_OK;
    for (size_t i = 0; i < machine->link_count && !status; i++) {
        fr_link *link = &machine->links[i];
        if (!fr_link_busy(link) && find_mark(&machine->identity, link->worker->epoch)) {
            status = fr_link_add(link, &machine->sender, NULL);
        }
        if (link->queued.last) {
            link->queued.last->open = false;
        }
    }
    return status;
}

bool fr_machine_owes(const fr_machine *machine) {
    return machine->sender.pool.used > 0;
}

/* Move to a new layout, and pass what the old workers were owed to the new ones. Takes `welcome` over. */
static int adopt(fr_machine *machine, fr_welcome *welcome) {
    fr_link *links = calloc(welcome->worker_count + 1, sizeof *links);
    if (!links) {
        fr_free_welcome(welcome);
        return fr_out_of_memory();
    }
    for (size_t i = 0; i < welcome->worker_count; i++) {
        for (fr_link *old = machine->links; old && old < machine->links + machine->link_count; old++) {
            if (old->worker && strcmp(old->worker->epoch, welcome->workers[i].epoch) == 0) {
                links[i] = *old;
                *old = (fr_link){0};
                break;
            }
        }
        links[i].worker = &welcome->workers[i];
    }
    fr_queue owed = {0};
    for (size_t i = 0; i < machine->link_count; i++) {
        fr_link_close(&machine->links[i], &owed);
    }
    free(machine->links);
    if (machine->layout != machine->study) {
        fr_free_welcome(machine->layout);
    }
    if (!machine->study) {
        machine->study = welcome;
        machine->identity.study = welcome->study;
    }
    machine->layout = welcome;
    machine->links = links;
    machine->link_count = welcome->worker_count;
    machine->generation++;

    int status = FRACTILE_OK;
    while (owed.first) {
        int outcome = fr_machine_recut(machine, fr_dequeue(&owed));
        status = outcome ? outcome : status;
    }
    return status;
}

static int on_welcome(fr_machine *machine, zmq_msg_t *header) {
    const char *address = machine->settings->address;
    const fr_welcome *study = machine->study;
    fr_welcome *welcome =
        fr_decode_welcome(zmq_msg_data(header), zmq_msg_size(header), study ? machine->layout->layout : NULL);
    if (!welcome) {
        return fr_fail(FRACTILE_REFUSED, "the welcome from %s cannot be read.", address);
    }
    if (study && (strcmp(welcome->study, study->study) != 0 ||
                  (welcome->fields && welcome->field_count != study->field_count))) {
        fr_free_welcome(welcome);
        return fr_fail(FRACTILE_REFUSED, "the server at %s now holds another study.", address);
    }
    machine->request.seq = 0;
    free(machine->sender.ticket.bytes);
    machine->sender.ticket = welcome->ticket;
    welcome->ticket = (fr_ticket){0};
    if (welcome->fields) {
        return adopt(machine, welcome);
    }
    fr_free_welcome(welcome);
    return FRACTILE_OK;
}

static int from_coordinator(fr_machine *machine, zmq_msg_t *header) {
    fr_pending_request *request = &machine->request;
    fr_reply reply;
    fr_decode_reply(&reply, zmq_msg_data(header), zmq_msg_size(header));
    bool unreadable = reply.kind == FR_REFUSAL && reply.seq == 0;
    if (!request->seq || (reply.seq != request->seq && !unreadable)) {
        return FRACTILE_OK;
    }
    if (reply.kind == FR_REFUSAL && strcmp(reply.code, "busy") == 0) {
        request->due = machine->sender.now + BUSY_RETRY;
        request->since = request->durable ? machine->sender.now : request->since;
        snprintf(request->busy_reason, sizeof request->busy_reason, "%.255s", reply.reason);
    } else if (reply.kind == FR_REFUSAL) {
        return fr_fail(FRACTILE_REFUSED, "%s", reply.reason);
    } else if (reply.kind != FR_UNKNOWN && reply.lost) {
        return fr_fail(FRACTILE_DELIVERY,
                       "a worker restarted, and what it had taken since the last checkpoint is lost.");
    } else if (reply.kind == FR_WELCOME && !request->goodbye) {
        return on_welcome(machine, header);
    } else if (reply.kind == FR_FAREWELL && request->goodbye) {
        request->seq = 0;
        machine->ended = true;
    }
    return FRACTILE_OK;
}

/* `late` says that the message may have lain in the socket for long. */
static int from_worker(fr_machine *machine, fr_link *link, zmq_msg_t *header, bool late) {
    fr_reply reply;
    fr_decode_reply(&reply, zmq_msg_data(header), zmq_msg_size(header));
    if (reply.kind == FR_ACK && fr_link_on_ack(link, &machine->sender, reply.seq)) {
        return note_mark(&machine->identity, link->worker->epoch, reply.mark);
    } else if (reply.kind == FR_GRANT && !late) {
        fr_link_on_grant(link, &machine->sender, reply.seq);
    } else if (reply.kind == FR_REFUSAL) {
        if (strcmp(reply.code, "stale") != 0 && strcmp(reply.code, "busy") != 0) {
            return fr_fail(FRACTILE_REFUSED, "%s", reply.reason);
        }
        greet(machine);
    }
    return FRACTILE_OK;
}

/* The workers go first, so that what one acknowledged before it died is in the marks. */
static int receive(fr_machine *machine, bool late) {
    int status = FRACTILE_OK;
    zmq_msg_t header;
    zmq_msg_init(&header);
    for (size_t i = 0; i < machine->link_count; i++) {
        fr_link *link = &machine->links[i];
        while (!status && link->socket && fr_receive(link->socket, &header)) {
            status = from_worker(machine, link, &header, late);
        }
        if (late) {
            fr_link_repeat_reserves(link, &machine->sender);
        }
    }
    while (!status && fr_receive(machine->sender.transport.coordinator, &header)) {
        status = from_coordinator(machine, &header);
    }
    zmq_msg_close(&header);
    return status;
}

static int advance_link(fr_machine *machine, fr_link *link) {
    double timeout = machine->settings->timeout;
    int status = fr_link_advance(link, &machine->sender);
    if (status) {
        return status;
    }
    if (link->awaited && machine->sender.now - link->heard > timeout) {
        return fr_fail(FRACTILE_UNAVAILABLE, "the worker at %s was silent for %g s.", link->worker->address,
                       timeout);
    }
    if (fr_link_probe_if_silent(link, &machine->sender)) {
        greet(machine);
    }
    return FRACTILE_OK;
}

static int no_answer(const fr_machine *machine) {
    fr_fail(FRACTILE_UNAVAILABLE, "the server at %s ", machine->settings->address);
    if (*machine->request.busy_reason) {
        fr_add("was not ready (%s)", machine->request.busy_reason);
    } else {
        fr_add("did not answer");
    }
    fr_add(" within %g s%s.", machine->settings->timeout,
           machine->identity.mark_count ? ", so what this run pushed may not be in the maps" : "");
    return FRACTILE_UNAVAILABLE;
}

static int advance_request(fr_machine *machine) {
    fr_pending_request *request = &machine->request;
    fr_sender *sender = &machine->sender;
    if (!request->sent) {
        request->since = request->due = sender->now;
        request->sent = true;
    }
    /* A hello that only asks on behalf of a slow worker has that worker's deadline. */
    bool needed = !machine->study || request->goodbye;
    if (needed && sender->now - request->since > machine->settings->timeout) {
        return no_answer(machine);
    }
    if (sender->now >= request->due) {
        request->due = sender->now + FR_RETRY;
        if (request->goodbye) {
            fr_encode_goodbye(&sender->transport.header, request->seq, &machine->identity, request->durable);
        } else {
            const char *layout = machine->layout ? machine->layout->layout : "";
            fr_encode_hello(&sender->transport.header, request->seq, &machine->identity, layout);
        }
        fr_send(&sender->transport, sender->transport.coordinator);
    }
    return FRACTILE_OK;
}

void fr_machine_advance(fr_machine *machine, double gap) {
    fr_transport *transport = &machine->sender.transport;
    machine->sender.now += gap < LONGEST_GAP ? gap : LONGEST_GAP;
    int status = receive(machine, gap > STALE_GRANT);
    status =
        status ? status : fr_check_handshakes(&transport->handshakes, transport->monitor, machine->settings);
    for (size_t i = 0; i < machine->link_count && !status; i++) {
        status = advance_link(machine, &machine->links[i]);
    }
    if (!status && machine->request.seq) {
        status = advance_request(machine);
    }
    if (!status && transport->header.failed) {
        status = fr_out_of_memory();
    }
    if (status) {
        fr_machine_fail(machine, status);
    }
}
