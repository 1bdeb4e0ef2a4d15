/* The settings of Postfix, Exim and sendmail: a tree of files, as import/memory_files.h has it. */
#include <assert.h>

#include "import/exim/exim.h"
#include "import/memory_files.h"
#include "import/postfix/postfix.h"
#include "import/render.h"
#include "import/sendmail/sendmail.h"

enum {
    SIZE_WORTH_IT = 18000 /* the readers' longest buffer is a path; more entries only take time */
};

/* Root takes each item, and the settings then have just the lines that the plan has. */
static void check(const struct plan *plan)
{
    static const struct render_target target = {"fuzz", "/etc/ringtwice/ringtwice.conf", "tables"};
    struct plan received = {0};
    struct rendering rendering;
    struct problem problem;

    for (size_t i = 0; i < plan->count; i++) {
        struct buffer encoded = {0};

        plan_encode(&plan->items[i], &encoded);
        assert(plan_decode(&received, &encoded));
        buffer_free(&encoded);
    }
    assert(render_plan(&received, &target, &rendering, &problem));
    bool is_held = plan_count(&received, ITEM_SERIOUS) > 0;

    assert(config_is_set(rendering.config, "hold_remote_mail") == is_held);
    assert(rendering.config->given.count == plan_count(&received, ITEM_SETTING) + is_held);
    render_free(&rendering);
    plan_free(&received);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static bool (*const readers[])(struct plan *, struct problem *) = {postfix_read, exim_read,
                                                                       sendmail_read};
    struct memory_files memory = memory_files_over((const char *)data, size);
    struct problem problem;

    for (size_t i = 0; size <= SIZE_WORTH_IT && i < COUNT_OF(readers); i++) {
        struct plan plan = {&memory.files};

        if (readers[i](&plan, &problem))
            check(&plan);
        plan_free(&plan);
    }
    return 0;
}
