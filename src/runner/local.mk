libringtwice_a_SOURCES += \
	%D%/outlook.c %D%/outlook.h
