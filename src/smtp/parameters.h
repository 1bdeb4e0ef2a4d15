/* The parameters after the path in MAIL and RCPT. A problem's text is the whole reply. */
#pragma once

#include "base/problem.h"
#include "mail/envelope.h"

bool parameters_of_mail(const char *text, struct envelope *envelope, uint64_t *size,
                        struct problem *problem);
bool parameters_of_rcpt(const char *text, struct recipient *recipient, struct problem *problem);

/* "NEVER", or a list such as "success,delay", as bits of enum notify (RFC 3461 section 4.1). */
bool parameters_parse_notify(const char *value, unsigned *notify);
