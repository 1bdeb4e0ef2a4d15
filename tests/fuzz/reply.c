/* A server's replies. Fed whole or a byte at a time, they must come out the same. */
#include <assert.h>
#include <stdint.h>
#include <string.h>

#include "transport/smtp/reply.h"

static void read_all(const char *at, const char *end, bool bytewise, struct buffer *out)
{
    struct reply reply = {0};
    enum reply_progress progress = REPLY_INCOMPLETE;

    while (at < end && progress <= REPLY_COMPLETE) {
        progress = reply_feed(&reply, &at, bytewise ? at + 1 : end);
        assert(reply.text.length <= REPLY_SIZE_MAX);
        if (progress != REPLY_COMPLETE)
            continue;
        assert(reply.code >= 200 && reply.code <= 599);
        assert(strlen(reply.text.data) == reply.text.length && !strchr(reply.text.data, '\r'));
        buffer_format(out, "%u %s %u %s\n", reply.code, reply_status(&reply).text,
                      reply_extensions(&reply), reply.text.data);
        reply_clear(&reply);
    }
    buffer_format(out, "%d", progress);
    reply_free(&reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *text = (const char *)data;
    struct buffer whole = {0};
    struct buffer bytewise = {0};

    read_all(text, text + size, false, &whole);
    read_all(text, text + size, true, &bytewise);
    assert(strcmp(whole.data, bytewise.data) == 0);
    buffer_free(&whole);
    buffer_free(&bytewise);
    return 0;
}
