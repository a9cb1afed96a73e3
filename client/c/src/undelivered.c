#include "undelivered.h"

#include <string.h>

#include "text.h"

enum { SHOWN = 8 };

/* The first steps in order, with one place more to show that there are others. No memory is asked for, since
 * the lack of it may be why the run failed. */
typedef struct {
    struct {
        uint32_t field;
        int64_t step;
        uint64_t cells;
    } steps[SHOWN + 2];
    size_t count;
} step_tally;

static void count_entry(step_tally *tally, fr_entry entry) {
    size_t at = 0;
    while (at < tally->count &&
           (tally->steps[at].field != entry.field ? tally->steps[at].field < entry.field
                                                  : tally->steps[at].step < entry.step)) {
        at++;
    }
    if (at == tally->count || tally->steps[at].field != entry.field || tally->steps[at].step != entry.step) {
        memmove(&tally->steps[at + 1], &tally->steps[at], (tally->count - at) * sizeof *tally->steps);
        tally->steps[at].field = entry.field;
        tally->steps[at].step = entry.step;
        tally->steps[at].cells = 0;
        tally->count += tally->count <= SHOWN;
    }
    tally->steps[at].cells += entry.count;
}

static void count_queue(step_tally *tally, fr_queue queue) {
    for (const fr_pending_push *push = queue.first; push; push = push->next) {
        for (size_t i = 0; i < push->entry_count; i++) {
            count_entry(tally, push->entries[i]);
        }
    }
}

bool fr_add_undelivered(const fr_link *links, size_t count, const fr_welcome *study) {
    step_tally tally = {.count = 0};
    for (size_t i = 0; i < count; i++) {
        count_queue(&tally, links[i].sent);
        count_queue(&tally, links[i].reserved);
        count_queue(&tally, links[i].queued);
    }
    for (size_t i = 0; i < tally.count && i < SHOWN; i++) {
        fr_add("%s'%s' step %" PRId64 " (%" PRIu64 " cell%s)",
               i ? ", " : " Not delivered: ", study->fields[tally.steps[i].field].name, tally.steps[i].step,
               tally.steps[i].cells, tally.steps[i].cells == 1 ? "" : "s");
    }
    if (tally.count) {
        fr_add("%s.", tally.count > SHOWN ? " and more" : "");
    }
    return tally.count > 0;
}
