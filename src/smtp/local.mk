libringtwice_a_SOURCES += \
	%D%/command.c %D%/command.h \
	%D%/data.c %D%/data.h \
	%D%/parameters.c %D%/parameters.h \
	%D%/xtext.c %D%/xtext.h

check_PROGRAMS += tests/unit/smtp_test
