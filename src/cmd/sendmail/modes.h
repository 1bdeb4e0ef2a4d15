/* The modes that sendmail runs itself. Each returns a code from <sysexits.h>. */
#pragma once

#include "cmd/sendmail/options.h"
#include "config/config.h"

/* -bm: submits the message on standard input. */
int mode_mail(const struct options *options, const struct config *config);
/* -bs: speaks SMTP on standard input and output. */
int mode_smtp(const struct options *options, const struct config *config);
/* -bp and -bpc. */
int mode_mailq(const struct options *options, const struct config *config);
