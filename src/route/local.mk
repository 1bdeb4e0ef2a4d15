libringtwice_a_SOURCES += \
	%D%/router.h
