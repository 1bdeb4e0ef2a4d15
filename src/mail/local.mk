libringtwice_a_SOURCES += \
	%D%/address.c %D%/address.h \
	%D%/display_name.c %D%/display_name.h \
	%D%/envelope.c %D%/envelope.h \
	%D%/header.c %D%/header.h \
	%D%/collect.c %D%/collect.h \
	%D%/lines.c %D%/lines.h \
	%D%/mailbox.c %D%/mailbox.h \
	%D%/submitted.c %D%/submitted.h \
	%D%/scan.c %D%/scan.h

check_PROGRAMS += tests/unit/mailbox_test
check_PROGRAMS += tests/unit/collect_test
