libringtwice_a_SOURCES += \
	%D%/draft.c %D%/draft.h \
	%D%/file.c %D%/file.h \
	%D%/format.c %D%/format.h \
	%D%/id.c %D%/id.h \
	%D%/journal.c %D%/journal.h \
	%D%/last_settings.c %D%/last_settings.h \
	%D%/listing.c %D%/listing.h \
	%D%/mail_user.c %D%/mail_user.h \
	%D%/orphan.c %D%/orphan.h \
	%D%/owners.c %D%/owners.h \
	%D%/retire.c %D%/retire.h \
	%D%/spool.c %D%/spool.h \
	%D%/state.h \
	%D%/visit.c %D%/visit.h \
	%D%/window.c %D%/window.h

check_PROGRAMS += tests/unit/spool_test
