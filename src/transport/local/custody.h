/* Who decides what a path leads to: the owners of the file, its folders and the links on the way.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct custody {
    uid_t keeper; /* the one owner other than root; 0 if there is none */
    bool shared;  /* further users can make the path lead elsewhere */
    int error;    /* the errno that ended the walk early, or 0 */
};

/* The path is absolute. The mode of the file itself is left to the caller, who opens it. */
struct custody custody_of(const char *path);
