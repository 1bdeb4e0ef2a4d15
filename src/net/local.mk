libringtwice_a_SOURCES += \
	%D%/hosts.c %D%/hosts.h
