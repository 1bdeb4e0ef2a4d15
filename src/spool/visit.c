#include "spool/visit.h"

static bool visit_area(const struct spool *spool, enum spool_area area,
                       struct spool_visitor *visitor, struct problem *problem)
{
    enum spool_status status = SPOOL_OK;
    struct spool_walk walk;
    const char *name;

    if (!spool_walk_start(&walk, spool, area, problem))
        return false;
    while (status != SPOOL_ERROR && !visitor->stop && (name = spool_walk_next(&walk))) {
        struct spool_file file;

        status = spool_file_peek(&file, spool, area, name, problem);
        if (status == SPOOL_ERROR)
            problem_prefix(problem, "%s", name);
        if (status != SPOOL_OK)
            continue;
        visitor->visit(visitor, &file, area);
        spool_file_close(&file);
    }
    return spool_walk_end(&walk, problem) && status != SPOOL_ERROR;
}

bool spool_visit(const struct spool *spool, struct spool_visitor *visitor, struct problem *problem)
{
    return visit_area(spool, SPOOL_DROP, visitor, problem) &&
           visit_area(spool, SPOOL_QUEUE, visitor, problem);
}
