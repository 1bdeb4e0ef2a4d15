/* Envelope addresses (RFC 5321 section 4.1.2, RFC 6531), held without their angle brackets. */
#pragma once

#include "base/buffer.h"
#include "base/problem.h"

enum {
    ADDRESS_LENGTH_MAX = 512 /* twice what RFC 5321 section 4.5.3.1.3 asks for */
};

/* What follows the last @ outside quotes, or "" if there is none. */
const char *address_domain(const char *address);
/* The length of what precedes it. */
size_t address_local_length(const char *address);
/* That part, allocated, with any quoting undone. */
char *address_local_part(const char *address);
/* An allocated copy without the angle brackets, if it has them. */
char *address_unbracket(const char *text);
/* An allocated copy, with "@domain" added if the address has no domain and is not empty. */
char *address_qualify(const char *address, const char *domain);
/* The same in place of an allocated address. Returns whether it was bare. */
bool address_complete(char **address, const char *domain);
/* Whether both name one mailbox: quoting, and the case of the domain, do not matter. */
bool address_equal(const char *left, const char *right);
/* Whether a host that trusts us might relay it on, as "ann%a.test@b.test" or "a.test!ann@b.test".
 */
bool address_has_source_route(const char *address);
/* Whether the domain is `parent` or lies below it. */
bool address_domain_is_within(const char *domain, const char *parent);
/* Whether it is atext (RFC 5322 section 3.2.3), which includes every byte of UTF-8. */
bool address_is_atom_char(char character);
/* Adds the text as it is if it is all atoms and `joiner`, and in quotes if not. */
void address_add_words(struct buffer *out, const char *text, char joiner);
/* Adds a local part, in quotes if the strictest server would want them. */
void address_add_local_part(struct buffer *out, const char *local);
/* An allocated copy of an address that was kept without quotes, with those that it needs. */
char *address_quote(const char *address);
/*
 * Checks the syntax of a local part with an optional domain or address literal. UTF-8 passes. So
 * does any other 8-bit text in the local part, whose meaning is up to the host that it names.
 */
bool address_check(const char *address, struct problem *problem);
