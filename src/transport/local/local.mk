libringtwice_a_SOURCES += \
	%D%/local.h
