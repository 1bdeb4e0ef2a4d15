libringtwice_a_SOURCES += \
	%D%/listener.h
