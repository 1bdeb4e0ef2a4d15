/* A PROXY header. The listener relies on a complete one having no complete beginning. */
#include <assert.h>

#include "listener/proxy.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct proxy_header header;
    enum proxy_status status = proxy_parse((const char *)data, size, &header);

    assert(status != PROXY_INCOMPLETE || size < PROXY_LENGTH_MAX);
    if (status == PROXY_COMPLETE) {
        assert(header.length <= size);
        assert(proxy_parse((const char *)data, header.length - 1, &header) == PROXY_INCOMPLETE);
    }
    return 0;
}
