"""Includes point one way, as doc/architecture.md says."""
import re

from harness import build

LAYERS = "base config mail smtp report retry spool hints route outgoing net ipc".split()
PROCESSES = ["listener", "runner", "transport/smtp", "transport/local", "supervisor"]


def place(path):
    """The rank of a file's folder, and the folder."""
    for rank, folders in enumerate([*([layer] for layer in LAYERS), PROCESSES, ["cmd"]]):
        for folder in folders:
            if path.startswith(folder + "/"):
                return rank, folder
    raise AssertionError(f"{path} is in no known folder")


def test_a_file_includes_only_from_its_own_folder_and_those_above():
    source = build.SOURCE / "src"
    includes = [(str(file.relative_to(source)), header) for file in source.glob("**/*.[ch]")
                for header in re.findall(r'(?m)^#include "(.*)"', file.read_text())]
    assert includes
    assert not [(file, header) for file, header in includes
                if place(file) != place(header) and place(file)[0] <= place(header)[0]]
