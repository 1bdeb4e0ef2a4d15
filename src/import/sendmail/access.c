/* Who may relay, and whose mail is refused: class R, the access table, and the features that check.
 */
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "config/config.h"
#include "import/access_table.h"
#include "import/convert.h"
#include "import/networks.h"
#include "import/sendmail/reader.h"
#include "import/words.h"

#define TAGS                                                                                       \
    "connect: from: to: spam: authinfo: tls_srv: try_tls: tls_clt: tls_rcpt: "                     \
    "certissuer: certsubject: srv_features: clt_features: tls_srv_features: "                      \
    "tls_clt_features: greetpause: clientrate: clientconn: compat:"

struct sorting {
    struct sendmail *sendmail;
    bool has_subdomains;    /* a domain that may relay stands for those below it too */
    bool checks_recipients; /* FEATURE(blocklist_recipients) */
    struct access_table clients, senders, recipients;
    struct pairs trusted, distrusted; /* networks, as keys */
    struct pairs named;               /* the names of clients that may relay */
    struct strings excepted;          /* and of those for which an entry says something else */
};

/* An entry of the table, taken apart. */
struct entry {
    const char *tag; /* with its colon, or "" */
    const char *key;
    const char *value;
    struct source source;
};

static struct entry entry_of(struct plan *plan, const struct pair *pair)
{
    size_t length = strcspn(pair->key, ":") + 1;
    const char *tag = plan_text(plan, "%.*s", (int)length, pair->key);
    char *value = text_trim(textfile_uncomment(plan_text(plan, "%s", pair->value)));

    if (!words_have(TAGS, tag))
        tag = "";
    return (struct entry){tag, pair->key + strlen(tag), value, pair->source};
}

/* "192.0.2" or "IPv6:2001:db8", also in brackets, in our spelling; or NULL. */
static const char *network_of(struct plan *plan, const char *key)
{
    key += *key == '[';
    return convert_network(plan, plan_text(plan, "%.*s", (int)strcspn(key, "]"), key));
}

static void add_relay_domain(const struct sorting *sorting, const char *name, struct source source)
{
    struct plan *plan = sorting->sendmail->plan;

    if (!pattern_is_host_name(name + (*name == '.')))
        plan_omit(plan, source, OMIT_SERIOUS, "relaying for \"%s\" is not carried over", name);
    else if (*name == '.' || !sorting->has_subdomains)
        plan_set(plan, source, "relay_domains", "%s", name);
    else
        plan_set(plan, source, "relay_domains", "%s *.%s", name, name);
}

/* `tag` says whether it is about clients, about recipients, or both. */
static void add_relay(struct sorting *sorting, const char *tag, const char *key,
                      struct source source)
{
    struct plan *plan = sorting->sendmail->plan;
    struct mc *mc = sorting->sendmail->mc;
    const char *network = words_have("to: from:", tag) ? NULL : network_of(plan, key);

    if (network) {
        pairs_add(plan, &sorting->trusted, source, network, "");
    } else if (words_have("localhost localhost.localdomain", key)) {
        return;
    } else if (text_equal(tag, "from:")) {
        if (mc_feature(mc, "relay_mail_from"))
            plan_omit(plan, source, OMIT_SERIOUS,
                      "the sender \"%s\" may no longer relay, as anyone can give that address; add "
                      "the addresses of its clients to relay_networks",
                      key);
    } else if (strchr(key, '@')) {
        /* Otherwise sendmail took RELAY after an address for no more than OK. */
        if (m4_find(&mc->m4, "_RELAY_FULL_ADDR_"))
            plan_omit(
                plan, source, OMIT_SERIOUS,
                "relaying to the single address \"%s\" is not carried over; add its domain to "
                "relay_domains, and the address to known_recipients",
                key);
    } else {
        if (!text_equal(tag, "connect:"))
            add_relay_domain(sorting, key, source);
        if (!text_equal(tag, "to:"))
            pairs_add(plan, &sorting->named, source, key, "");
    }
}

/* The action for a value, and the text of its reply. NULL for one that decides nothing. */
static const char *action_of(struct plan *plan, const struct entry *entry, const char **text)
{
    const char *value = entry->value;

    *text = NULL;
    if (words_have("OK RELAY SKIP", value))
        return "allow";
    if (words_have("DISCARD QUARANTINE:*", value))
        plan_omit(plan, entry->source, OMIT_MINOR, "mail for which the table says %s is now %s",
                  value, text_after(value, "Q") ? "deferred" : "refused");
    if (words_have("REJECT DISCARD QUARANTINE:*", value))
        return text_after(value, "Q") ? "defer" : "refuse";
    if (words_have("SPAMFRIEND SPAMHATER FRIEND HATER", value))
        return NULL;

    /* [ERROR:][D.S.N:]["]CODE text["] */
    value += text_after(value, "ERROR:") ? strlen("ERROR:") : 0;
    value += strspn(value, "\" \t");
    bool is_temporary = *value == '4';
    value += strspn(value, "0123456789.:\" \t");
    if (*value && text_is_ascii(value))
        *text = plan_text(plan, "%.*s", (int)strcspn(value, "\""), value);
    return is_temporary ? "defer" : "refuse";
}

/* A domain stands for its subdomains too, and NAME@ for that name anywhere. */
static void add_patterns(struct plan *plan, struct access_table *table, struct access_entry line)
{
    const char *key = line.pattern;

    if (text_ends_nocase(key, "@"))
        line.pattern = plan_text(plan, "%s*", key);
    access_table_add(table, line);
    if (pattern_is_host_name(key)) {
        line.pattern = plan_text(plan, "*.%s", key);
        access_table_add(table, line);
    }
}

/* For a recipient, NAME@ is that name in the local domains alone. */
static void add_recipient(struct sorting *sorting, struct access_entry line)
{
    const struct pairs *local = &sorting->sendmail->local;
    const char *name = line.pattern;

    line.subject = "recipient";
    if (!text_ends_nocase(name, "@"))
        add_patterns(sorting->sendmail->plan, &sorting->recipients, line);
    for (size_t i = 0; text_ends_nocase(name, "@") && i < local->count; i++) {
        line.pattern = plan_text(sorting->sendmail->plan, "%s%s", name, local->items[i].key);
        access_table_add(&sorting->recipients, line);
    }
}

static void sort_rule(struct sorting *sorting, const struct entry *entry)
{
    struct plan *plan = sorting->sendmail->plan;
    const char *network = network_of(plan, entry->key);
    bool relays = text_equal_nocase(entry->value, "RELAY");
    bool is_untagged = !*entry->tag;
    struct access_entry line = {
        .subject = "client", .pattern = entry->key, .source = entry->source};

    if (relays)
        add_relay(sorting, entry->tag, entry->key, entry->source);
    if (!(line.action = action_of(plan, entry, &line.text)))
        return;
    if (network && (is_untagged || text_equal(entry->tag, "connect:"))) {
        line.pattern = network;
        access_table_add(&sorting->clients, line);
        if (!relays)
            pairs_add(plan, &sorting->distrusted, entry->source, network, "");
        return;
    }
    if (text_equal(entry->tag, "connect:") || (is_untagged && !strchr(entry->key, '@'))) {
        add_patterns(plan, &sorting->clients, line);
        if (!relays)
            strings_add(&sorting->excepted, entry->key);
    }
    line.subject = "sender";
    if (is_untagged || text_equal(entry->tag, "from:"))
        add_patterns(plan, &sorting->senders, line);
    /* An allowed recipient would skip the checks of clients and senders, which sendmail made. */
    if ((is_untagged || text_equal(entry->tag, "to:")) && sorting->checks_recipients &&
        !(relays && !strchr(entry->key, '@')))
        add_recipient(sorting, line);
}

static void sort_entry(struct sorting *sorting, const struct entry *entry)
{
    struct plan *plan = sorting->sendmail->plan;
    struct mc *mc = sorting->sendmail->mc;

    if (!*entry->tag || words_have("connect: from: to:", entry->tag)) {
        sort_rule(sorting, entry);
    } else if (text_equal(entry->tag, "spam:") && text_equal_nocase(entry->value, "FRIEND")) {
        if (mc_feature(mc, "delay_checks") && !text_equal(entry->key, "postmaster@"))
            add_recipient(sorting, (struct access_entry){.action = "allow",
                                                         .pattern = entry->key,
                                                         .source = entry->source});
    } else if (text_equal(entry->tag, "clientconn:") && !*entry->key) {
        if (mc_feature(mc, "conncontrol"))
            plan_tune(plan, entry->source, "client_sessions_max", "%s", entry->value);
    } else if (words_have("greetpause: clientrate: clientconn:", entry->tag)) {
        /* The feature itself is listed, and an exemption from it is not missed. */
        if (*entry->key && !text_equal(entry->value, "0"))
            plan_omit(plan, entry->source, OMIT_MINOR, "the limit for %s is not carried over",
                      entry->key);
    } else if (!words_have("authinfo: tls_srv: try_tls:", entry->tag)) {
        plan_omit(plan, entry->source,
                  words_have("spam: compat:", entry->tag) ? OMIT_MINOR : OMIT_SERIOUS,
                  "the entry for %s%s is not carried over", entry->tag, entry->key);
    }
}

static int compare_networks(const void *left, const void *right)
{
    const struct ip_network *one = left;
    const struct ip_network *other = right;

    if (one->base.family != other->base.family)
        return one->base.family < other->base.family ? -1 : 1;
    int order = memcmp(one->base.bytes, other->base.bytes, sizeof one->base.bytes);

    return order != 0 ? order : (int)one->bits - (int)other->bits;
}

/* The part of a sorted list that lies in `network`. */
static struct ip_networks networks_within(const struct ip_networks *all,
                                          const struct ip_network *network)
{
    size_t first = 0;

    for (size_t end = all->count; first < end;) {
        size_t middle = first + (end - first) / 2;

        if (compare_networks(&all->items[middle], network) < 0)
            first = middle + 1;
        else
            end = middle;
    }
    struct ip_networks inside = {first < all->count ? &all->items[first] : NULL, 0};

    while (first + inside.count < all->count &&
           networks_enclose(network, &inside.items[inside.count]))
        inside.count++;
    return inside;
}

/* A narrower entry that does not say RELAY takes its clients out of a network that does. */
static void carry_networks(const struct sorting *sorting)
{
    struct plan *plan = sorting->sendmail->plan;
    struct ip_networks distrusted = {0};
    struct ip_network network;
    struct problem problem;

    plan_set(plan, sorting->sendmail->mc->source, "relay_networks", "127.0.0.1 ::1");
    for (size_t i = 0; i < sorting->distrusted.count; i++)
        (void)networks_add(plan, &distrusted, sorting->distrusted.items[i].key);
    if (distrusted.count > 0)
        qsort(distrusted.items, distrusted.count, sizeof network, compare_networks);
    for (size_t i = 0; i < sorting->trusted.count; i++) {
        const struct pair *trusted = &sorting->trusted.items[i];

        if (!words_have("127.0.0.1 ::1", trusted->key) &&
            ip_network_parse(trusted->key, &network, &problem)) {
            struct ip_networks inside = networks_within(&distrusted, &network);

            networks_trust(plan, trusted->source, network, &inside);
        }
    }
    free(distrusted.items);
}

/* `pattern` is a name, or *.DOMAIN. Returns whether its clients may still relay. */
static bool trust_clients(const struct sorting *sorting, const char *pattern, struct source source)
{
    struct plan *plan = sorting->sendmail->plan;

    for (size_t i = 0; i < sorting->excepted.count; i++) {
        if (*pattern == '*' && config_domain_matches(pattern, sorting->excepted.items[i]))
            return false;
    }
    bool is_known = networks_trust_hosts(plan, pattern, &(struct ip_networks){0});

    /* A name such as "lan" or "printer" is most often one that only the hosts file has. */
    return networks_trust_name(plan, source, pattern) || is_known;
}

static void carry_named_clients(const struct sorting *sorting)
{
    struct plan *plan = sorting->sendmail->plan;

    for (size_t i = 0; i < sorting->named.count; i++) {
        const struct pair *entry = &sorting->named.items[i];
        const char *name = entry->key + (*entry->key == '.');
        bool has_own = name == entry->key && trust_clients(sorting, name, entry->source);
        bool has_all = name == entry->key && !sorting->has_subdomains
                           ? has_own
                           : trust_clients(sorting, plan_text(plan, "*.%s", name), entry->source);

        if (!has_all && !(has_own && !strchr(name, '.')))
            plan_omit(plan, entry->source, OMIT_SERIOUS,
                      "clients in \"%s\" may no longer relay; add their addresses to "
                      "relay_networks, or their full names to relay_clients",
                      name);
    }
}

static void carry_dns_lists(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;

    for (const struct m4_call *call = NULL;
         (call = mc_next_feature(sendmail->mc, "dnsbl enhdnsbl", call));) {
        struct buffer codes = {0};

        /* The fifth argument, and those after it, are answers such as "127.0.0.2.". */
        for (size_t i = 5; i < call->count; i++) {
            size_t length = strlen(call->words[i]);

            buffer_format(&codes, "%c%.*s", i == 5 ? '=' : ',',
                          (int)length - text_ends_nocase(call->words[i], "."), call->words[i]);
        }
        plan_tune(plan, call->source, "access", "%s listed %s%s",
                  text_equal(call->words[3], "quarantine") ? "defer" : "refuse", call->words[2],
                  buffer_text(&codes));
        buffer_free(&codes);
    }
}

static void carry_classes(struct sorting *sorting)
{
    struct sendmail *sendmail = sorting->sendmail;
    const struct m4_call *entire = mc_feature(sendmail->mc, "relay_entire_domain");
    const char *domain = strchr(sendmail->hostname, '.');

    for (size_t i = 0; i < sendmail->mc->members.count; i++) {
        const struct pair *member = &sendmail->mc->members.items[i];

        if (text_equal(member->value, "R"))
            add_relay(sorting, "", member->key, member->source);
        else if (text_equal(member->value, "VirtHost"))
            add_relay_domain(sorting, member->key, member->source);
    }
    if (entire && domain) {
        add_relay_domain(sorting, domain + 1, entire->source);
        add_relay(sorting, "connect:", domain + 1, entire->source);
    }
}

void sendmail_access(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct mc *mc = sendmail->mc;
    const struct m4_call *delayed = mc_feature(mc, "delay_checks");
    struct sorting sorting = {
        .sendmail = sendmail,
        .has_subdomains = !mc_feature(mc, "relay_hosts_only"),
        .checks_recipients = mc_feature(mc, "blacklist_recipients blocklist_recipients") != NULL,
    };
    /* With `hater`, only some recipients' mail was checked at all. */
    bool checks = !delayed || !text_after(delayed->words[2], "h");

    carry_classes(&sorting);
    for (size_t i = 0; i < sendmail->access.count; i++) {
        struct entry entry = entry_of(plan, &sendmail->access.items[i]);

        sort_entry(&sorting, &entry);
    }
    carry_networks(&sorting);
    carry_named_clients(&sorting);
    if (!checks) {
        sorting.senders.count = sorting.clients.count = 0;
        plan_omit(plan, delayed->source, OMIT_MINOR,
                  "no client or sender is refused, as that applied only to some recipients");
    }
    access_table_finish(&sorting.recipients, plan);
    access_table_finish(delayed ? &sorting.senders : &sorting.clients, plan);
    access_table_finish(delayed ? &sorting.clients : &sorting.senders, plan);
    if (checks)
        carry_dns_lists(sendmail);
    if (!mc_feature(mc, "accept_unresolvable_domains") && checks && !sendmail->only_submits)
        plan_set(plan, mc->source, "access", "refuse sender unknown");
    pairs_free(&sorting.trusted);
    pairs_free(&sorting.distrusted);
    pairs_free(&sorting.named);
    strings_free(&sorting.excepted);
}
