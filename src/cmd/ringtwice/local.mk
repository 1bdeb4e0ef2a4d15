sbin_PROGRAMS += ringtwice
ringtwice_LDADD = libringtwice.a $(DEPS_LIBS)
ringtwice_SOURCES = \
	%D%/command.c %D%/command.h \
	%D%/main.c \
	%D%/output.c %D%/output.h \
	%D%/explain/admission.c %D%/explain/admission.h \
	%D%/explain/explain.c %D%/explain/explain.h \
	%D%/explain/plan.c \
	%D%/explain/probe.c \
	%D%/explain/route.c \
	%D%/explain/rule.c \
	%D%/explain/timeline.c %D%/explain/timeline.h \
	%D%/explain/why.c \
	%D%/queue/access.c %D%/queue/access.h \
	%D%/queue/change.c %D%/queue/change.h \
	%D%/queue/failures.c %D%/queue/failures.h \
	%D%/queue/hints.c \
	%D%/queue/mailq.c %D%/queue/mailq.h \
	%D%/queue/paces.c %D%/queue/paces.h \
	%D%/queue/queue.c \
	%D%/queue/selection.c %D%/queue/selection.h \
	%D%/queue/show.c \
	%D%/queue/status.c \
	%D%/queue/survey.c %D%/queue/survey.h \
	%D%/queue/view.c %D%/queue/view.h \
	%D%/server/daemon.c \
	%D%/server/reload.c \
	%D%/server/serve.c %D%/server/serve.h \
	%D%/setup/check.c \
	%D%/setup/check_access.c \
	%D%/setup/check_addresses.c \
	%D%/setup/check_daemon.c \
	%D%/setup/check_delivery.c \
	%D%/setup/check_keys.c \
	%D%/setup/check_modes.c \
	%D%/setup/check_paths.c \
	%D%/setup/check_sending.c \
	%D%/setup/check_sockets.c \
	%D%/setup/check_tls.c \
	%D%/setup/check_token.c src/cmd/token/account.c \
	%D%/setup/check_values.c \
	%D%/setup/config.c \
	%D%/setup/dkim_key.c \
	%D%/setup/findings.c %D%/setup/findings.h \
	%D%/setup/import.c \
	%D%/setup/newaliases.c \
	%D%/setup/setup.c

include %D%/log/local.mk
