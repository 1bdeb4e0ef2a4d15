/* A login that is to be checked. */
#pragma once

enum attempt_result {
    ATTEMPT_UNDECIDED, /* the check failed, and has logged why */
    ATTEMPT_GRANTED,
    ATTEMPT_DENIED,
};

struct attempt {
    char *user; /* a check that grants it may put in the name's usual form */
    char *password;
    enum attempt_result result;
};
