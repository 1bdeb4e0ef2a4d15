/* Takes the request, picks the kind of delivery, and answers. */
#include "transport/local/local.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/identity.h"
#include "base/io.h"
#include "base/log.h"
#include "ipc/local.h"
#include "transport/local/account.h"
#include "transport/local/content.h"
#include "transport/local/grant.h"
#include "transport/local/maildir.h"
#include "transport/local/mbox.h"
#include "transport/local/pipe.h"

static bool deliver_to_command(struct delivery *delivery)
{
    return grant_assume(delivery) && content_examine(delivery, LAYOUT_PIPE) &&
           pipe_deliver(delivery, delivery->recipient->address, LAYOUT_PIPE);
}

/* A new domain has no folder before its first message. */
static bool make_parents(struct delivery *delivery, const char *path)
{
    char *part = mem_strdup(path);
    bool done = true;

    for (char *end = part; done && (end = strchr(end + 1, '/')) && end[1];) {
        int fd = -1;

        *end = '\0';
        if (access(part, F_OK) < 0)
            done = ((mkdir(part, 0700) == 0 || errno == EEXIST) &&
                    (fd = open(part, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) >= 0 &&
                    delivery_sync_name(part, fd)) ||
                   delivery_write_failed(delivery, part);
        io_close(&fd);
        *end = '/';
    }
    free(part);
    return done;
}

static bool deliver_to_file(struct delivery *delivery)
{
    const char *path = delivery->recipient->address;

    if (!grant_assume(delivery))
        return false;
    if (text_equal(path, "/dev/null")) {
        outcome_set(&delivery->result.outcome, OUTCOME_DELIVERED, "2.0.0", "discarded");
        return true;
    }
    if (delivery_is_virtual(delivery) && !make_parents(delivery, path))
        return false;
    if (text_ends_nocase(path, "/"))
        return content_examine(delivery, LAYOUT_MAILDIR) && maildir_deliver(delivery, path, false);
    return content_examine(delivery, LAYOUT_MBOX) && mbox_deliver(delivery, path, false);
}

static bool keep_dead_letter(struct delivery *delivery)
{
    struct problem problem;
    uid_t owner;
    gid_t group;

    if (!spool_owner(delivery->config->spool, &owner, &group, &problem) ||
        !identity_assume(owner, group, NULL, &problem))
        return delivery_defer(delivery, "4.3.0", &problem);
    char *path = mem_format("%s/%s", delivery->config->spool, SPOOL_DEAD_LETTER);
    bool done = content_examine(delivery, LAYOUT_MBOX) && mbox_deliver(delivery, path, false);
    free(path);
    return done;
}

static bool (*const deliverers[RECIPIENT_KIND_COUNT])(struct delivery *delivery) = {
    [RECIPIENT_ADDRESS] = account_deliver, [RECIPIENT_MAILBOX] = account_deliver,
    [RECIPIENT_PIPE] = deliver_to_command, [RECIPIENT_FILE] = deliver_to_file,
    [RECIPIENT_INCLUDE] = grant_expand,    [RECIPIENT_DEAD_LETTER] = keep_dead_letter,
};

static bool read_request(struct delivery *delivery, int socket, const int *spool_files)
{
    struct buffer payload = {0};
    uint8_t type;
    bool valid = frame_read(socket, &type, &payload) && type == LOCAL_REQUEST;
    struct wire in = wire_over(buffer_text(&payload), payload.length);

    for (size_t i = 0; i < delivery->offered; i++) {
        local_item_decode(&delivery->items[i], &in);
        delivery->items[i].file.fd = spool_files[i];
    }
    buffer_free(&payload);
    return valid && wire_finished(&in);
}

static void encode_answer(struct delivery *delivery, struct buffer *payload)
{
    if (delivery->result.outcome.kind != OUTCOME_EXPANDED)
        recipients_truncate(&delivery->targets, 0);
    if (delivery->result.outcome.kind != OUTCOME_DELIVERED)
        delivery->count = 1;
    buffer_clear(payload);
    wire_add_number(payload, delivery->count);
    result_encode(&delivery->result, payload);
    recipients_encode(&delivery->targets, payload);
}

/* Returns whether the runner has confirmed the result. */
static bool answer(int socket, struct delivery *delivery)
{
    struct buffer payload = {0};
    uint8_t type;

    encode_answer(delivery, &payload);
    if (payload.length > FRAME_SIZE_MAX) {
        outcome_set(&delivery->result.outcome, OUTCOME_DEFERRED, "4.2.4", "the list is too large");
        encode_answer(delivery, &payload);
    }
    bool sent = frame_write(socket, LOCAL_RESULT, payload.data, payload.length);
    buffer_clear(&payload);
    bool confirmed = sent && frame_read(socket, &type, &payload) && type == LOCAL_CONFIRMED;
    buffer_free(&payload);
    return confirmed;
}

/* A file size limit is to fail the write, not to kill the process with the mailbox half written. */
static bool prepare_process(int socket)
{
    sigset_t alarms;

    umask(077);
    return sigemptyset(&alarms) == 0 && sigaddset(&alarms, SIGALRM) == 0 &&
           sigprocmask(SIG_UNBLOCK, &alarms, NULL) == 0 && signal(SIGALRM, SIG_DFL) != SIG_ERR &&
           signal(SIGCHLD, SIG_DFL) != SIG_ERR && signal(SIGXFSZ, SIG_IGN) != SIG_ERR &&
           fcntl(socket, F_SETFL, 0) == 0;
}

int local_main(const struct config *config, int socket, const int *spool_files, size_t count)
{
    struct delivery delivery = {config, mem_resize(NULL, count, sizeof *delivery.items),
                                .offered = count, .count = 1};
    struct problem unused;
    int status = EX_PROTOCOL;

    if (!prepare_process(socket)) {
        log_error("cannot prepare a local delivery: %m");
        delivery.offered = 0;
        status = EX_OSERR;
    } else if (!read_request(&delivery, socket, spool_files)) {
        log_warning("a local delivery got no valid request");
    } else {
        alarm((unsigned)local_patience(config));
        /* An ordinary user need have no account, as in a container. */
        if (geteuid() != 0)
            (void)user_by_id(geteuid(), &delivery.user, &unused);
        delivery.recipient = delivery.items[0].recipient.items;
        (void)deliverers[delivery.recipient->kind](&delivery);
        alarm(0);
        /* Only a completed delivery needs recording: any other attempt can safely be repeated. */
        status = !answer(socket, &delivery) && delivery.result.outcome.kind == OUTCOME_DELIVERED
                     ? LOCAL_EXIT_UNRECORDED + (int)delivery.count
                     : EX_OK;
    }
    for (size_t i = 0; i < delivery.offered; i++)
        local_item_free(&delivery.items[i]);
    free(delivery.items);
    user_free(&delivery.user);
    outcome_free(&delivery.result.outcome);
    recipients_free(&delivery.targets);
    return status;
}
