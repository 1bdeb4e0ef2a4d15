#include "base/idn.h"

#include <idn2.h>

#include "base/text.h"

char *idn_to_ascii(const char *domain)
{
    char *encoded;

    if (text_is_ascii(domain))
        return text_lower(mem_strdup(domain));
    if (idn2_to_ascii_8z(domain, &encoded, IDN2_NFC_INPUT | IDN2_NONTRANSITIONAL) != IDN2_OK)
        return NULL;
    char *copy = mem_strdup(encoded);
    idn2_free(encoded);
    return copy;
}
