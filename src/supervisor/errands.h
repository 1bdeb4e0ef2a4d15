/* The children that do one thing and exit: who may ask for one, how many, and for how long. */
#pragma once

#include "supervisor/family.h"

/* Starts the process that a note asks for, if that child may ask for it. */
bool errands_grant(struct family *family, const struct process *asker, const struct unix_note *note,
                   struct problem *problem);
/* Takes one client of the mailq socket. */
void errands_serve_mailq(struct family *family);
/*
 * Ends the local deliveries that hang, as on a user's own file system. Returns the milliseconds
 * after which to look again, or -1.
 */
int errands_end_overdue(const struct family *family);
