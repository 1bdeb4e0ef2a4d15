/* The text of a rule's sets: "F,2h,15m; G,16h,1h,1.5". */
#pragma once

#include "retry/rules.h"

/* Appends to rule->sets, and changes `text` in doing so. */
bool retry_sets_parse(char *text, struct retry_rule *rule, struct problem *problem);
void retry_sets_add(struct retry_rule *rule, struct retry_set set);
/* Adds the normal form, in which "; " follows every set. */
void retry_sets_print(const struct retry_rule *rule, struct buffer *out);
