/* What the client works out from the values of a push. No NaN is ever an operand here, so a solver that traps
 * floating-point exceptions may still push them. */
#ifndef FR_VALUES_H
#define FR_VALUES_H

#include "messages.h"

/* Whether a value of the field itself is outside its valid range. `alone` is then the first such cell. */
bool fr_find_outside(const fr_field *field, const fr_slice *slice, fr_slice *alone);

/* Refuse a slice of a vector field that has only some components of a point. */
int fr_check_vectors(const fr_field *field, const fr_slice *slice);

/* The lengths of a slice's vectors, for the field that takes them. Free `*memory` afterwards. */
int fr_magnitudes(const fr_field *field, const fr_slice *slice, fr_slice *lengths, void **memory);

#endif
