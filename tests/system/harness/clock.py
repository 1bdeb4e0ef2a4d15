"""Another time of day for a program."""

# faketime names two files after its pid, leaves them behind if it is killed, and fails if it finds
# them there. These words stand for it, and fork until they have a pid that is free of such files.
_SCRIPT = """if [ -e /dev/shm/sem.faketime_sem_$$ ] || [ -e /dev/shm/faketime_shm_$$ ]
then sh -c "$0" "$0" "$@"; exit
else exec faketime "$@"
fi"""
FAKETIME = ["sh", "-c", _SCRIPT, _SCRIPT]
