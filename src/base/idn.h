/* International domain names (RFC 5890), by libidn2. */
#pragma once

/* The domain as DNS knows it, in lower case and allocated; NULL if it is not a valid one. */
char *idn_to_ascii(const char *domain);
