ringtwice_SOURCES += %D%/unbuilt.c
