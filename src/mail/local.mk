libringtwice_a_SOURCES += \
	%D%/address.c %D%/address.h \
	%D%/envelope.c %D%/envelope.h \
	%D%/survey.c %D%/survey.h
