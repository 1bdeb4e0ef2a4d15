/* ringtwice route: what `sendmail -bt` and `-bv` run. It expands addresses as the runner would. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"
#include "cmd/ringtwice/command.h"
#include "cmd/ringtwice/explain/admission.h"
#include "cmd/ringtwice/output.h"
#include "mail/address.h"
#include "route/list.h"
#include "route/router.h"
#include "route/targets.h"
#include "scheduler/hold.h"

struct trace {
    const struct config *config;
    struct router *router;
    struct admission *admission; /* NULL without a client */
    const char *sender;
    enum origin origin;
    bool verify; /* one line for each end of the tree */
    int status;

    /* Of the present address. */
    struct envelope envelope;
    struct expansion expansion;
};

static void print_line(const struct trace *trace, size_t index, const char *verdict,
                       const char *detail)
{
    const struct recipient *all = trace->envelope.recipients.items;
    struct buffer line = {0};

    for (size_t at = index; !trace->verify && at > 0; at = all[at].parent)
        buffer_add_text(&line, "  ");
    target_describe(&all[index], &line);
    if (trace->verify)
        output_line("%s... %s: %s", buffer_text(&line), verdict, detail);
    else
        output_line("%s: %s", buffer_text(&line), detail);
    buffer_free(&line);
}

static void note_status(struct trace *trace, int status)
{
    if (status == EX_NOUSER || trace->status == EX_OK)
        trace->status = status;
}

static void print_refusal(struct trace *trace, size_t index, const struct outcome *outcome)
{
    bool failed = outcome->kind == OUTCOME_FAILED;
    const char *verdict = failed ? "undeliverable" : "deferred";
    char *detail = trace->verify ? mem_format("%s %s", outcome->status, outcome->text)
                                 : mem_format("%s: %s %s", verdict, outcome->status, outcome->text);

    print_line(trace, index, verdict, detail);
    free(detail);
    note_status(trace, failed ? EX_NOUSER : EX_TEMPFAIL);
}

static void describe_one_hop(const struct nexthop *hop, struct buffer *out)
{
    buffer_format(out, "%s to %s%s", hop->protocol == PROTOCOL_LMTP ? "LMTP" : "SMTP",
                  hop->mx ? "the MX hosts of " : "", hop->host);
    if (hop->port)
        buffer_format(out, ", port %u", hop->port);
    if (hop->implicit_tls)
        buffer_add_text(out, ", implicit_tls");
    if (hop->tls != TLS_MAY && hop->tls != TLS_DEFAULT)
        buffer_format(out, ", tls=%s", config_tls_names[hop->tls]);
    if (hop->login)
        buffer_format(out, ", login=%s", hop->login);
}

static void describe_nexthop(const struct nexthop *hop, struct buffer *out)
{
    for (; hop; hop = hop->next) {
        describe_one_hop(hop, out);
        buffer_add_text(out, hop->next ? ", or else " : "");
    }
}

/* Reads a .forward if the daemon would, and if the caller may. */
static enum lookup read_forward(const struct config *config, const char *address,
                                struct route *route, struct buffer *detail, struct problem *problem)
{
    struct user user = {0};
    enum lookup lookup = user_by_name(route->mailbox, &user, problem);

    if (lookup == LOOKUP_FOUND)
        lookup = list_read_forward(config, &user, address, &route->targets, problem);
    if (lookup == LOOKUP_FAILED && problem->number == EACCES && geteuid() != user.uid) {
        buffer_add_text(detail, " (you may not see whether it is forwarded)");
        lookup = LOOKUP_MISSING;
    }
    user_free(&user);
    return lookup;
}

static enum lookup read_list(const struct recipient *list, struct route *route,
                             struct problem *problem)
{
    struct stat status;

    if (target_is_mistake(list)) {
        problem_set(problem, "%s", list->outcome.text);
        return LOOKUP_FAILED;
    }
    int fd = list_open(list->address, &status, problem);
    bool valid = fd >= 0 && list_read(fd, list->address, list, &route->targets, problem) &&
                 list_accept(list, &route->targets, problem);
    return valid ? LOOKUP_FOUND : LOOKUP_FAILED;
}

static const char *delivered_by(const struct config *config, const char *user)
{
    if (config->mailbox_lmtp.host)
        return ", by LMTP";
    if (!config_has_mailbox_command(config) || text_equal(user, "root"))
        return "";
    return config->mailbox_command ? ", by mailbox_command" : ", unless mailbox_command_if applies";
}

/* Reads a list or a .forward as the local transport would, which may change the kind of route. */
static void look_locally(const struct config *config, const struct recipient *recipient,
                         struct route *route, struct buffer *detail)
{
    struct problem problem;
    enum lookup lookup = LOOKUP_MISSING;

    if (recipient->kind == RECIPIENT_PIPE)
        buffer_add_text(detail, "command");
    else if (recipient->kind == RECIPIENT_FILE)
        buffer_add_text(detail, text_ends_nocase(recipient->address, "/") ? "Maildir" : "file");
    else if (recipient->kind == RECIPIENT_INCLUDE)
        lookup = read_list(recipient, route, &problem);
    else
        buffer_format(detail, "mailbox of %s%s", route->mailbox,
                      delivered_by(config, route->mailbox));
    if (recipient->kind == RECIPIENT_ADDRESS)
        lookup = read_forward(config, recipient->address, route, detail, &problem);

    if (lookup == LOOKUP_FOUND) {
        route->kind = ROUTE_EXPAND;
    } else if (lookup == LOOKUP_FAILED) {
        route->kind = ROUTE_REFUSE;
        outcome_set(&route->outcome, OUTCOME_DEFERRED, "4.3.5", "%s", problem.text);
    }
}

static void describe_expansion(const struct config *config, const struct recipient *recipient,
                               const struct route *route, struct buffer *detail)
{
    static const char *const sources[GRANT_KIND_COUNT] = {
        [GRANT_NONE] = "catch-all",
        [GRANT_ALIAS] = "alias",
        [GRANT_VIRTUAL] = "virtual alias",
        [GRANT_FORWARD] = "forwarded",
    };

    buffer_clear(detail);
    if (route->targets.count == 0) {
        buffer_add_text(detail, "adds no recipient");
        return;
    }
    if (recipient->kind == RECIPIENT_ADDRESS && srs_is_ours(config, recipient->address)) {
        buffer_add_text(detail, "SRS");
        return;
    }
    const struct recipient *first = &route->targets.items[0];

    if (config->mail_hub.domain && first->kind == RECIPIENT_MAILBOX && first->grant == GRANT_NONE) {
        buffer_add_text(detail, "mail hub");
        return;
    }
    buffer_add_text(detail, recipient->kind == RECIPIENT_INCLUDE ? "list" : sources[first->grant]);
    if (first->sender && !(recipient->sender && text_equal(recipient->sender, first->sender)))
        buffer_format(detail, ", with bounces to %s", first->sender);
}

/* Prints one recipient, and adds its targets to the envelope. */
static void trace_step(struct trace *trace, size_t index)
{
    const struct recipient *recipient = &trace->envelope.recipients.items[index];
    struct buffer detail = {0};
    struct route route;

    router_route(trace->router, &trace->envelope, index, &route);
    if (route.kind == ROUTE_REMOTE)
        describe_nexthop(&route.nexthop, &detail);
    if (route.kind == ROUTE_REMOTE && hold_applies(trace->config, &route.nexthop))
        buffer_format(&detail, "; " HOLD_REASON, trace->config->hold_remote_mail);
    if (route.kind == ROUTE_LOCAL)
        look_locally(trace->config, recipient, &route, &detail);
    if (route.kind == ROUTE_EXPAND &&
        !expansion_admit(&trace->expansion, trace->config, &trace->envelope, index, &route.targets,
                         &route.outcome))
        route.kind = ROUTE_REFUSE;
    if (route.kind == ROUTE_EXPAND) {
        describe_expansion(trace->config, recipient, &route, &detail);
        trace->envelope.recipients.items[index].outcome.kind = OUTCOME_EXPANDED;
        targets_move(&trace->envelope.recipients, &route.targets);
    }

    if (route.kind == ROUTE_REFUSE)
        print_refusal(trace, index, &route.outcome);
    else if (route.kind != ROUTE_EXPAND || !trace->verify)
        print_line(trace, index, "deliverable", detail.data);
    route_free(&route);
    buffer_free(&detail);
}

/* Goes depth first, without a stack: the children of a recipient stand side by side. */
static void trace_tree(struct trace *trace)
{
    const struct recipients *all = &trace->envelope.recipients;
    size_t index = 0;

    do {
        size_t first_child = all->count;

        trace_step(trace, index);
        if (all->count > first_child) {
            index = first_child;
            continue;
        }
        while (index > 0 && (index + 1 == all->count ||
                             all->items[index + 1].parent != all->items[index].parent))
            index = all->items[index].parent;
        index += index > 0;
    } while (index > 0);
}

static void trace_address(struct trace *trace, const char *text)
{
    char *address = address_unbracket(text);
    char *whole = address_qualify(address, trace->config->recipient_domain);
    struct problem problem;

    /* sendmail adds a domain to a bare name, which matters if that takes it elsewhere. */
    if (*address && !trace->admission && !router_is_ours(trace->config, whole))
        mem_replace(&address, whole);
    free(whole);
    trace->envelope = (struct envelope){
        .sender = address_unbracket(trace->sender), .origin = trace->origin, .uid = getuid()};
    struct recipient *recipient =
        recipients_add(&trace->envelope.recipients, RECIPIENT_ADDRESS, address);
    if (address_check(address, &problem)) {
        int status = trace->admission ? admission_explain(trace->admission, address) : EX_OK;

        note_status(trace, status);
        if (status == EX_OK)
            trace_tree(trace);
    } else {
        outcome_set(&recipient->outcome, OUTCOME_FAILED, "5.1.3", "%s", problem.text);
        print_refusal(trace, 0, &recipient->outcome);
    }
    expansion_free(&trace->expansion);
    envelope_free(&trace->envelope);
    free(address);
}

static void trace_input(struct trace *trace)
{
    char *line = NULL;
    size_t capacity = 0;

    while (fflush(stdout) == 0 && getline(&line, &capacity, stdin) >= 0) {
        const char *address = text_trim(line);

        if (*address)
            trace_address(trace, address);
    }
    free(line);
    if (ferror(stdin))
        log_fatal(EX_IOERR, "cannot read the addresses: %m");
}

static enum origin origin_of(const struct config *config, const struct access_request *request)
{
    if (!request->client.family)
        return ORIGIN_LOCAL;
    if (request->login)
        return ORIGIN_AUTHENTICATED;
    return config_trusts_client(config, &request->client) ? ORIGIN_RELAY_NETWORK : ORIGIN_STRANGER;
}

static int run(const struct invocation *call)
{
    static const struct option words[] = {{"verify", no_argument, NULL, 'v'},
                                          {"client", required_argument, NULL, 'c'},
                                          {"helo", required_argument, NULL, 'h'},
                                          {"login", required_argument, NULL, 'l'},
                                          {0}};
    struct trace trace = {.config = call->config, .sender = "postmaster"};
    struct access_request request = {0};

    for (int option; (option = command_option(call, "f:", words)) != -1;) {
        if (option == 'f')
            trace.sender = optarg;
        else if (option == 'h')
            request.helo = optarg;
        else if (option == 'l')
            request.login = optarg;
        else if (option == 'v')
            trace.verify = true;
        else if (!ip_parse(optarg, &request.client))
            command_misuse(call, "--client needs an IP address, and not \"%s\"", optarg);
    }
    if (!request.client.family && (request.helo || request.login))
        command_misuse(call, "--helo and --login need --client");
    char *sender = command_sender(call->config, trace.sender);

    request.sender = sender;
    trace.origin = origin_of(call->config, &request);
    if (request.client.family)
        trace.admission = admission_new(call->config, &request);
    trace.router = router_new(call->config);
    router_open_srs(trace.router);
    if (optind == call->argc)
        trace_input(&trace);
    for (int i = optind; i < call->argc; i++)
        trace_address(&trace, call->argv[i]);
    router_free(trace.router);
    admission_free(trace.admission);
    free(sender);
    return trace.status;
}

const struct command command_route = {
    "route",
    "show where mail for an address would go",
    "usage: ringtwice route [-f SENDER] [--verify]\n"
    "                       [--client IP [--helo NAME] [--login USER]] [ADDRESS...]\n"
    "\n"
    "Follows aliases, lists and .forward files, as far as you may read them. It sends nothing,\n"
    "and asks DNS only for --client. Without an ADDRESS, it reads one from each line of its "
    "input.\n"
    "Exits with 67 if a recipient is undeliverable, or else with 75 if one would be deferred.\n"
    "\n"
    "  -f SENDER   the envelope's sender; <> for a bounce\n"
    "  --verify    print only the final recipients, as `sendmail -bv` does\n"
    "  --client IP first show whether that SMTP client may send this, and by which rule\n"
    "  --helo NAME, --login USER   what that client has said\n"
    "\n"
    "example: ringtwice route postmaster ann@example.org\n",
    run,
};
