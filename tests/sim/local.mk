# The simulation, which tests/sim/run builds. A function named __wrap_NAME takes the calls to NAME.
EXTRA_PROGRAMS = tests/sim/sim
CLEANFILES = tests/sim/sim
tests_sim_sim_SOURCES = \
	%D%/checks.h %D%/forecast.c %D%/outcomes.c %D%/state.c %D%/timing.c \
	%D%/dice.c %D%/dice.h \
	%D%/disk.c %D%/disk.h \
	%D%/dns.c %D%/reports.c %D%/users.c \
	%D%/events.c %D%/events.h %D%/troubles.c \
	%D%/fleet.c %D%/fleet.h \
	%D%/floods.c %D%/floods.h \
	%D%/ledger.c %D%/ledger.h \
	%D%/main.c \
	%D%/paces.c %D%/paces.h \
	%D%/runner.c %D%/runner.h %D%/backend.c \
	%D%/smtp.c %D%/smtp.h %D%/mx.c \
	%D%/story.c %D%/story.h \
	%D%/timers.c %D%/timers.h \
	%D%/world.c %D%/world.h %D%/settings.c \
	src/cmd/ringtwice/queue/view.c
# Of view.c it takes only what `why` computes, and not what talks to a runner.
tests_sim_sim_CFLAGS = $(AM_CFLAGS) -Wno-missing-prototypes -ffunction-sections
tests_sim_sim_LDADD = libringtwice.a $(DEPS_LIBS)
tests_sim_sim_LDFLAGS = $(AM_LDFLAGS) -Wl,--gc-sections \
	$$(sed -n 's/.*[ *]__wrap_\(\w*\)(.*[^;]$$/-Wl,--wrap=\1/p' $(srcdir)/%D%/*.c)

# For tests/sim/plant: the faulty copy of one file takes the place of the library's.
sim-faulty: $(tests_sim_sim_OBJECTS) libringtwice.a
	$(COMPILE) -w -o %D%/faulty %D%/faulty.c $(tests_sim_sim_OBJECTS) $(tests_sim_sim_LDFLAGS) \
	    $(tests_sim_sim_LDADD)
.PHONY: sim-faulty
