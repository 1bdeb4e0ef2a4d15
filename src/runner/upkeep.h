/* The disk work that no delivery waits for: syncs, finished files, and writing the hints behind. */
#pragma once

#include "runner/message.h"

/* Loads the hints. */
void upkeep_start(struct runner *runner);
/* Call when the workers are done. It saves the hints, and removes the spare files. */
void upkeep_stop(struct runner *runner);

void upkeep_sync(struct runner *runner, struct queue_id id);
/* For a file that spool_mark_free() has ended. */
void upkeep_retire(struct runner *runner, struct queue_id id, bool reuse);

/* Call after anything that may have changed the hints. They are saved soon. */
void upkeep_notice(struct runner *runner);
/* Saves them now. It is done when upkeep_saves() reaches the number returned. */
uint64_t upkeep_save(struct runner *runner);
uint64_t upkeep_saves(const struct runner *runner);
