/* What a report may say of a recipient. The commands and paths behind an alias stay private. */
#include <string.h>

#include "mail/address.h"
#include "report/parts.h"

char *item_address(const struct report *report, const struct report_item *item)
{
    const char *address = envelope_address(report->envelope, item->index);

    return address_qualify(address, report->config->hostname);
}

char *item_original_address(const struct report *report, const struct report_item *item)
{
    const char *address = envelope_original(report->envelope, item->index)->address;

    return address_qualify(address, report->config->hostname);
}

char *item_reason(const struct report *report, const struct report_item *item)
{
    static const char *const stand_ins[RECIPIENT_KIND_COUNT] = {
        [RECIPIENT_PIPE] = "(a command)",
        [RECIPIENT_FILE] = "(a file)",
        [RECIPIENT_INCLUDE] = "(a list)",
    };
    const struct recipient *recipient = &report->envelope->recipients.items[item->index];
    const char *stand_in = *recipient->address ? stand_ins[recipient->kind] : NULL;
    const char *text = item->outcome->text ? item->outcome->text : "";
    struct buffer reason = {0};

    for (const char *found; stand_in && (found = strstr(text, recipient->address));) {
        buffer_add(&reason, text, (size_t)(found - text));
        buffer_add_text(&reason, stand_in);
        text = found + strlen(recipient->address);
    }
    buffer_add_text(&reason, text);
    return buffer_take(&reason);
}

/* What a command prints is for the sender only if the command failed. */
bool item_shows_reply(const struct report_item *item)
{
    const struct outcome *outcome = item->outcome;

    return outcome->reply && (outcome->host || outcome->kind != OUTCOME_DELIVERED);
}

bool item_has_deadline(const struct report_item *item)
{
    return item->outcome->kind == OUTCOME_DEFERRED && item->gives_up > 0 &&
           item->gives_up < TIME_NEVER;
}

bool item_any_is(const struct report *report, enum outcome_kind kind)
{
    for (size_t i = 0; i < report->item_count; i++)
        if (report->items[i].outcome->kind == kind)
            return true;
    return false;
}
