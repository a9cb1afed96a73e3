#include "values.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "text.h"

static const uint8_t *address(const fr_slice *slice, unsigned row, uint32_t at) {
    return slice->rows[row] + (size_t)(slice->take ? slice->take[at] : at) * slice->entry.width;
}

/* Read a value of the first row. False if it is NaN, which is told from its bits. */
static bool read_number(const fr_slice *slice, uint32_t at, double *value) {
    const uint8_t *bytes = address(slice, 0, at);
    if (slice->entry.width == 8) {
        uint64_t bits;
        memcpy(&bits, bytes, 8);
        memcpy(value, bytes, 8);
        return bits << 1 <= UINT64_C(0x7ff) << 53;
    }
    uint32_t bits;
    memcpy(&bits, bytes, 4);
    bool number = (uint32_t)(bits << 1) <= UINT32_C(0xff) << 24;
    float single;
    bits = number ? bits : 0;
    memcpy(&single, &bits, 4);
    *value = single;
    return number;
}

bool fr_find_outside(const fr_field *field, const fr_slice *slice, fr_slice *alone) {
    if (!field->bounded || !(slice->entry.channels & 1)) {
        return false;
    }
    for (uint32_t at = 0; at < slice->entry.count; at++) {
        double value;
        if (read_number(slice, at, &value) &&
            (isless(value, field->valid_range[0]) || isgreater(value, field->valid_range[1]))) {
            *alone = (fr_slice){.entry = slice->entry, .row_count = slice->row_count};
            alone->entry.start = fr_slice_cell(slice, at);
            alone->entry.count = 1;
            alone->entry.scattered = false;
            for (unsigned row = 0; row < slice->row_count; row++) {
                alone->rows[row] = address(slice, row, at);
            }
            return true;
        }
    }
    return false;
}

int fr_check_vectors(const fr_field *field, const fr_slice *slice) {
    uint32_t size = (uint32_t)field->components, count = slice->entry.count;
    bool whole = !size || count % size == 0;
    for (uint32_t at = 0; size && whole && at < count; at += size) {
        uint32_t first = fr_slice_cell(slice, at);
        whole = first % size == 0 && fr_slice_cell(slice, at + size - 1) == first + size - 1;
    }
    if (whole) {
        return FRACTILE_OK;
    }
    return fr_fail(FRACTILE_USAGE,
                   "'%s' is a vector, so each point comes with all its %" PRIu32 " components. Counting from "
                   "0, component c of point p is cell %" PRIu32 " p + c",
                   field->name, size, size);
}

int fr_magnitudes(const fr_field *field, const fr_slice *slice, fr_slice *lengths, void **memory) {
    uint32_t size = (uint32_t)field->components, points = slice->entry.count / size;
    double *values = *memory = calloc(points, sizeof(double) + sizeof(uint32_t));
    if (!values) {
        return fr_out_of_memory();
    }
    uint32_t *ids = (uint32_t *)(values + points);
    for (uint32_t point = 0; point < points; point++) {
        double length = 0, part;
        uint32_t read = 0;
        for (; read < size && read_number(slice, point * size + read, &part); read++) {
            length = hypot(length, part);
        }
        values[point] = read == size ? length : NAN;
        ids[point] = fr_slice_cell(slice, point * size) / size;
    }
    *lengths = (fr_slice){.entry = slice->entry, .row_count = 1, .rows = {(const uint8_t *)values}};
    lengths->ids = slice->entry.scattered ? ids : NULL;
    lengths->entry.start /= size;
    lengths->entry.count = points;
    lengths->entry.channels = 1;
    lengths->entry.width = sizeof *values;
    return FRACTILE_OK;
}
