libringtwice_a_SOURCES += \
	%D%/access.c \
	%D%/config.h \
	%D%/foreign.c %D%/foreign.h \
	%D%/last_read.c %D%/last_read.h \
	%D%/last_writer.c %D%/last_writer.h \
	%D%/load.c \
	%D%/logins.c \
	%D%/names.c %D%/names.h \
	%D%/pace.c \
	%D%/pattern.c %D%/pattern.h \
	%D%/query.c \
	%D%/records.c \
	%D%/salvage.c \
	%D%/sending.c \
	%D%/settings.c %D%/settings.h \
	%D%/shared_hints.c \
	%D%/values.c %D%/values.h \
	%D%/virtual.c

check_PROGRAMS += tests/unit/foreign_test
