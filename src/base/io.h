/* Reads and writes that finish the job. On failure they leave the cause in errno. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "base/text.h"

bool io_write(int fd, const void *bytes, size_t length);
bool io_write_at(int fd, const void *bytes, size_t length, off_t offset);
/* These return fewer bytes than asked for only at the end of the file, and -1 on error. */
ssize_t io_read(int fd, void *bytes, size_t length);
ssize_t io_read_at(int fd, void *bytes, size_t length, off_t offset);
/* Appends all that is left to read. More than `limit` bytes is the error EFBIG. */
bool io_read_all(int fd, struct buffer *out, size_t limit);
/* Adds the names in an open folder, which stays open, without "." and "..". */
bool io_read_names(int folder, struct strings *names);
/*
 * Closes *fd unless it is -1, sets it to -1 and keeps errno. For descriptors with nothing left
 * to report: whoever needs written data to be safe syncs it first.
 */
void io_close(int *fd);
bool io_set_nonblocking(int fd);
/* Opens /dev/null on whichever of 0, 1 and 2 is closed, so that no file of ours lands there. */
bool io_fill_standard_descriptors(void);
