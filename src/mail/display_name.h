/* Writes a person's name and address for a field such as From (RFC 5322 section 3.4). */
#pragma once

#include "base/buffer.h"

/* Adds `Name <address>`, quoted or encoded as needed. The name may be NULL. */
void display_name_add(struct buffer *out, const char *name, const char *address);
