libringtwice_a_SOURCES += \
	%D%/error.h \
	%D%/rules.h
