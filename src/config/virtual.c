/* The domains that the file of virtual aliases adds to `virtual_domains`. */
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/table.h"
#include "base/textfile.h"
#include "config/config.h"
#include "config/last_read.h"

enum {
    PATIENCE_SECONDS = 5
};

struct reading {
    char *path;
    struct textfile file;
    bool is_read;
    sem_t done;
};

/* The router says why a file cannot be read. */
static void *read_file(void *context)
{
    struct reading *reading = context;
    struct problem unused;

    reading->is_read = textfile_open(&reading->file, reading->path, &unused);
    (void)sem_post(&reading->done); /* it fails only for what is no semaphore */
    return NULL;
}

static bool start_reading(struct reading *reading, pthread_t *thread)
{
    sigset_t all;
    sigset_t before;

    if (sigfillset(&all) < 0 || pthread_sigmask(SIG_SETMASK, &all, &before) != 0)
        return false;
    bool started = pthread_create(thread, NULL, read_file, reading) == 0;

    (void)pthread_sigmask(SIG_SETMASK, &before, NULL); /* it has just worked */
    return started;
}

/*
 * The file may be on a mount that hangs, so a thread reads it. That is joined, because the caller
 * may fork next. One that hangs keeps its memory for good.
 */
static bool read_in_time(const char *path, struct textfile *file)
{
    struct reading *reading = mem_alloc(sizeof *reading);
    const struct timespec limit = {(time_t)(clock_steady_ms() / 1000) + PATIENCE_SECONDS};
    pthread_t thread;

    reading->path = mem_strdup(path);
    if (sem_init(&reading->done, 0, 0) < 0 || !start_reading(reading, &thread)) {
        (void)read_file(reading); /* a risk of waiting is better than no domains */
    } else {
        if (TEMP_FAILURE_RETRY(sem_clockwait(&reading->done, CLOCK_MONOTONIC, &limit)) < 0)
            return false;
        (void)pthread_join(thread, NULL);
    }
    const bool is_read = reading->is_read;

    *file = (struct textfile){path, .text = reading->file.text};
    (void)sem_destroy(&reading->done);
    free(reading->path);
    free(reading);
    return is_read;
}

/* Sorts the names of the entries into the domains of addresses, and words that may be domains. */
static void collect_names(struct textfile *file, struct strings *domains, struct table *words)
{
    struct table seen = {0};

    for (char *line; (line = textfile_line(file));) {
        char *name = line + strspn(line, " \t");
        char *end = name + strcspn(name, ": \t#");

        if (name > line && *end != ':')
            continue;
        *end = '\0';
        const char *at = strrchr(text_lower(name), '@');

        if (!at && strchr(name, '.'))
            (void)table_add_key(words, name);
        else if (at && table_add_key(&seen, at + 1))
            strings_add(domains, at + 1);
    }
    table_free_keys(&seen);
}

/* It closes the file. */
static void add_domains(struct config *config, struct textfile *file)
{
    struct strings domains = {0};
    struct table words = {0};

    collect_names(file, &domains, &words);
    for (size_t i = 0; i < domains.count; i++) {
        const char *domain = domains.items[i];

        if (!pattern_is_host_name(domain) || config_domain_listed(&config->virtual_domains, domain))
            continue;
        if (config_domain_is_local(config, domain))
            strings_add(&config->implied_virtual_domains, domain);
        if (config_domain_is_local(config, domain) || table_find(&words, domain))
            strings_add(&config->virtual_domains, domain);
        else if (!config_domain_listed(&config->redirect_domains, domain))
            strings_add(&config->unused_virtual_domains, domain);
    }
    strings_free(&domains);
    table_free_keys(&words);
    textfile_close(file);
    config->lacks_virtual_domains = false;
}

void config_recall_virtual_domains(struct config *config)
{
    const struct last_read copy = {config->spool, "virtual_aliases", config->virtual_aliases, true};
    struct buffer text = {0};
    struct textfile file;
    struct problem unused;

    if (config->lacks_virtual_domains && last_read_load(&copy, &text, NULL) &&
        textfile_decode(&file, buffer_text(&text), text.length, copy.path, &unused))
        add_domains(config, &file);
    buffer_free(&text);
}

void config_add_virtual_domains(struct config *config)
{
    struct textfile file;

    config->lacks_virtual_domains = config->virtual_aliases != NULL;
    if (config->virtual_aliases && read_in_time(config->virtual_aliases, &file))
        add_domains(config, &file);
    config_recall_virtual_domains(config);
}
