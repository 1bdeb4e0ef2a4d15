libringtwice_a_SOURCES += \
	%D%/outgoing.h
