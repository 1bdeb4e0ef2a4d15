libringtwice_a_SOURCES += \
	%D%/store.c %D%/store.h

pkglibexec_PROGRAMS += ringtwice-drop
ringtwice_drop_LDADD = libringtwice.a
ringtwice_drop_SOURCES = %D%/main.c
