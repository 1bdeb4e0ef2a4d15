libringtwice_a_SOURCES += \
	%D%/agenda.c %D%/agenda.h \
	%D%/attempt.c %D%/attempt.h \
	%D%/backlog.c %D%/backlog.h \
	%D%/blame.c %D%/blame.h \
	%D%/census.c %D%/census.h \
	%D%/context.c %D%/context.h \
	%D%/decision.c %D%/decision.h \
	%D%/defer.c %D%/defer.h \
	%D%/destination.c %D%/destination.h \
	%D%/dispatch.c %D%/dispatch.h \
	%D%/dormant.c %D%/dormant.h \
	%D%/entry.h \
	%D%/failure.c %D%/failure.h \
	%D%/finish.c %D%/finish.h \
	%D%/fleet.c %D%/fleet.h \
	%D%/fleet_wait.c %D%/fleet_wait.h \
	%D%/hold.c %D%/hold.h \
	%D%/host_cache.c %D%/host_cache.h \
	%D%/index.c %D%/index.h \
	%D%/lane.c %D%/lane.h \
	%D%/lookup.c %D%/lookup.h \
	%D%/message.h \
	%D%/notify.c %D%/notify.h \
	%D%/order.c %D%/order.h \
	%D%/pace.c %D%/pace.h \
	%D%/pacing.c %D%/pacing.h \
	%D%/queue.c %D%/queue.h \
	%D%/quota.c %D%/quota.h \
	%D%/record.c %D%/record.h \
	%D%/result.c %D%/result.h \
	%D%/review.c %D%/review.h \
	%D%/routing.c %D%/routing.h \
	%D%/scheduler.c %D%/scheduler.h \
	%D%/selector.c %D%/selector.h \
	%D%/slots.h \
	%D%/slowdown.c %D%/slowdown.h \
	%D%/throttle.c %D%/throttle.h \
	%D%/types.h \
	%D%/versions.c %D%/versions.h

check_PROGRAMS += tests/unit/census_test tests/unit/decision_test tests/unit/pace_test
