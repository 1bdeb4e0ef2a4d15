libringtwice_a_SOURCES += \
	%D%/content.c \
	%D%/etrn.c \
	%D%/greeting.c \
	%D%/login.c \
	%D%/session.c %D%/session.h \
	%D%/state.h \
	%D%/trace.c %D%/trace.h \
	%D%/transaction.c \
	%D%/verbs.c
