libringtwice_a_SOURCES += \
	%D%/error.c %D%/error.h \
	%D%/rules.h \
	%D%/schedule.c %D%/schedule.h \
	%D%/verdict.c %D%/verdict.h
