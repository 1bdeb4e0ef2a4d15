/* The encoding of ENVID and ORCPT (RFC 3461 section 4). UTF-8 stands for itself (RFC 6533). */
#pragma once

#include <stdbool.h>

#include "base/buffer.h"

void xtext_encode(struct buffer *out, const char *text);
/* Fails for bad syntax, and for a control character, which could forge a line in a report. */
bool xtext_decode(struct buffer *out, const char *xtext);
bool xtext_is_valid(const char *xtext);
