/* A solver written against the first release. Each member pushes its field in two parts. */
#include <fractile.h>
#include <stdio.h>
#include <stdlib.h>

enum { CELLS = 20000 };

int main(int count, char **arguments) {
    static double values[CELLS];
    static const int64_t ids[] = {1, 0};
    if (count != 3) return 2;
    int member = atoi(arguments[2]);
    for (int cell = 0; cell < CELLS; cell++) values[cell] = cell + 0.25 * member;
    const float ends[] = {(float)values[1], (float)values[0]};
    const fractile_input input = {"K", 0.5 * member};
    const fractile_options options = {&input, 1, 0, 0};
    fractile_run *run;
    if (fractile_connect(&run, arguments[1], member, &options) ||
        fractile_push(run, "u", 0, fractile_range(2, CELLS - 2), values + 2) ||
        fractile_push_float(run, "u", 0, fractile_ids(ids, 2), ends) || fractile_close_durable(run)) {
        fprintf(stderr, "%s\n", fractile_error());
        return 1;
    }
    return 0;
}
