/* The settings file, from its raw bytes. */
#include <assert.h>

#include "base/textfile.h"
#include "config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct textfile file;
    struct problem problem;
    struct buffer printed = {0};

    if (!textfile_decode(&file, (const char *)data, size, "fuzz", &problem))
        return 0;
    struct config *config = config_parse(buffer_text(&file.text), "conf/fuzz", &problem);
    if (config) {
        assert(config->hostname && config->origin && config->spool && config->log);
        config_print(config, true, &printed);
    }
    config_free(config);
    buffer_free(&printed);
    textfile_close(&file);
    return 0;
}
