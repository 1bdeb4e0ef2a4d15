libringtwice_a_SOURCES += \
	%D%/access.c %D%/access.h \
	%D%/addresses.c %D%/addresses.h \
	%D%/defaults.c %D%/defaults.h \
	%D%/domains.c %D%/domains.h \
	%D%/filters.c %D%/filters.h \
	%D%/hops.c %D%/hops.h \
	%D%/leftovers.c %D%/leftovers.h \
	%D%/limits.c %D%/limits.h \
	%D%/mailboxes.c %D%/mailboxes.h \
	%D%/parameters.c %D%/parameters.h \
	%D%/ports.c %D%/ports.h \
	%D%/postfix.c %D%/postfix.h \
	%D%/relaying.c %D%/relaying.h \
	%D%/restrictions.c %D%/restrictions.h \
	%D%/routes.c %D%/routes.h \
	%D%/tables.c %D%/tables.h \
	%D%/virtual.c %D%/virtual.h \
	%D%/state.h

check_PROGRAMS += tests/unit/import_postfix_test
