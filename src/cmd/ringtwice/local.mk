sbin_PROGRAMS += ringtwice
ringtwice_LDADD = libringtwice.a $(DEPS_LIBS)
ringtwice_SOURCES = \
	%D%/command.c %D%/command.h \
	%D%/daemon.c \
	%D%/dkim_key.c \
	%D%/inquiry.c %D%/inquiry.h \
	%D%/mailq.c \
	%D%/main.c \
	%D%/newaliases.c \
	%D%/probe.c \
	%D%/route.c \
	%D%/rule.c \
	%D%/serve.c %D%/serve.h \
	%D%/setup.c
