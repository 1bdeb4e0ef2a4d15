/* Address lists. Every address that comes out must parse to itself, also after any name. */
#include <assert.h>
#include <stdint.h>
#include <stdlib.h>

#include "base/text.h"
#include "mail/address.h"
#include "mail/display_name.h"
#include "mail/mailbox.h"

static void check_round_trip(const char *name, const char *address)
{
    struct buffer text = {0};
    struct mailboxes list = {0};
    struct problem problem;

    display_name_add(&text, name, address);
    bool parsed = mailboxes_parse(&list, text.data, text.length, &problem);
    assert(parsed && list.count == 1 && text_equal(list.items[0].address, address));
    mailboxes_free(&list);
    buffer_free(&text);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct mailboxes list = {0};
    struct problem problem;
    bool parsed = mailboxes_parse(&list, (const char *)data, size, &problem);
    char *name = mem_strndup((const char *)data, size);
    char *one = mailbox_parse_one(name, &problem);
    size_t end = 0;

    assert(!parsed || list.rejected.count == 0);
    assert(!one || !*one || address_check(one, &problem));
    for (size_t i = 0; i < list.count; i++) {
        const struct mailbox *mailbox = &list.items[i];

        assert(mailbox->offset >= end && mailbox->offset + mailbox->length <= size);
        end = mailbox->offset + mailbox->length;
        if (*mailbox->address)
            check_round_trip(NULL, mailbox->address);
    }
    check_round_trip(name, "a@x.test");
    free(one);
    free(name);
    mailboxes_free(&list);
    return 0;
}
