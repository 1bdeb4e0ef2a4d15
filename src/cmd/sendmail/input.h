/* Standard input, taken as it comes: after a final dot the caller may leave it open. */
#pragma once

#include <stdbool.h>

#include "base/buffer.h"

/* Appends what one read gives. Returns false at the end, and exits on an error. */
bool input_read(struct buffer *input);
