#include "base/random.h"

#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"

uint64_t random_bits(void)
{
    uint64_t bits = 0;

    if (getentropy(&bits, sizeof bits) < 0)
        log_fatal(EX_OSERR, "cannot get random numbers: %m");
    return bits;
}
