#include "import/postfix/postfix.h"

#include <stdlib.h>

#include "import/postfix/addresses.h"
#include "import/postfix/domains.h"
#include "import/postfix/leftovers.h"
#include "import/postfix/limits.h"
#include "import/postfix/mailboxes.h"
#include "import/postfix/ports.h"
#include "import/postfix/relaying.h"
#include "import/postfix/restrictions.h"
#include "import/postfix/routes.h"
#include "import/postfix/virtual.h"

static void free_state(struct postfix *postfix)
{
    struct lookup_table *const tables[] = {
        &postfix->transports, &postfix->policies,        &postfix->passwords,
        &postfix->aliases,    &postfix->verdicts,        &postfix->local_domains,
        &postfix->logins,     &postfix->filters,         &postfix->virtual_domains,
        &postfix->mailboxes,  &postfix->mailbox_domains,
    };

    for (size_t i = 0; i < COUNT_OF(tables); i++)
        tables_free(tables[i]);
    table_free_keys(&postfix->used_passwords);
    table_free_keys(&postfix->password_hosts);
    table_free_keys(&postfix->stored_domains);
    free(postfix->login_overrides.items);
    parameters_free(postfix->files);
}

bool postfix_read(struct plan *plan, struct problem *problem)
{
    struct postfix_files files = {plan};
    struct postfix postfix = {&files, plan};

    if (!parameters_read(&files, problem))
        return false;
    struct value queue = parameter(&files, NULL, "queue_directory");

    if (queue.is_set)
        plan_queue(plan, queue.source, queue.text);
    domains_carry_names(&postfix);
    routes_load(&postfix);
    addresses_load(&postfix);
    virtual_load(&postfix);
    routes_carry_table(&postfix);
    domains_carry(&postfix);
    relaying_carry_networks(&postfix);
    ports_carry(&postfix);
    restrictions_carry(&postfix);
    mailboxes_carry(&postfix);
    addresses_carry_recipients(&postfix);
    addresses_carry_senders(&postfix);
    routes_carry_defaults(&postfix);
    limits_carry(&postfix);
    leftovers_list(&postfix);
    free_state(&postfix);
    return true;
}
