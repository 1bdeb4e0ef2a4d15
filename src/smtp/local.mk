libringtwice_a_SOURCES +=
