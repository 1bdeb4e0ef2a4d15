#include "net/dane.h"

#include <stdlib.h>

static dns_callback on_records;

static void ask_at(struct dane *dane, const char *base)
{
    char *name = mem_format("_%u._tcp.%s", dane->host->port, base);

    mem_replace(&dane->base, base);
    dane->query = dns_ask(dane->dns, name, DNS_TLSA, on_records, dane);
    free(name);
}

static void on_records(void *context, const struct dns_answer *answer)
{
    struct dane *dane = context;
    bool binding = answer->status == DNS_FOUND && answer->secure;

    dane->query = NULL;
    if (binding || dns_answer_failed(answer) || text_equal_nocase(dane->base, dane->host->name))
        dane->callback(dane->context, answer);
    else
        ask_at(dane, dane->host->name);
}

/* The name at the end of signed CNAMEs is tried first, and then the host's own. */
static void on_address(void *context, const struct dns_answer *answer)
{
    struct dane *dane = context;

    dane->query = NULL;
    if (dns_answer_failed(answer))
        dane->callback(dane->context, answer);
    else
        ask_at(dane, answer->secure ? answer->name : dane->host->name);
}

void dane_start(struct dane *dane, struct dns *dns, const struct host *host, dns_callback *callback,
                void *context)
{
    *dane = (struct dane){.dns = dns, .host = host, .callback = callback, .context = context};
    dane->query =
        dns_ask(dns, host->name, host->ip.family == AF_INET ? DNS_A : DNS_AAAA, on_address, dane);
}

void dane_free(struct dane *dane)
{
    dns_cancel(dane->query);
    free(dane->base);
    *dane = (struct dane){0};
}
