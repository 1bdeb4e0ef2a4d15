"""Includes and calls point one way, as doc/architecture.md says.

A module is x.c with x.h. It uses another by including that one's header, or by naming one of
its symbols, which shows in the object files whatever header has declared the symbol.
"""
import re
from collections import defaultdict

from harness import build

LAYERS = """base config mail smtp report retry spool hints route outgoing net milter ipc
            scheduler""".split()
PROCESSES = ["listener", "runner", "transport/smtp", "transport/local", "supervisor", "import"]
# All that a command may include from these folders.
PUBLIC_HEADERS = {
    "runner": ["runner/runner.h"],
    "scheduler": ["scheduler/backlog.h", "scheduler/decision.h", "scheduler/fleet_wait.h",
                  "scheduler/hold.h", "scheduler/host_cache.h"],
}
# A circle may stay if one of its modules starts with one of these.
CIRCLES = {
    "base/memory": "an allocation that fails is logged, and the log builds its lines in buffers",
}


def place(path):
    """The rank of a file's folder, and the folder."""
    for rank, folders in enumerate([*([layer] for layer in LAYERS), PROCESSES, ["cmd"]]):
        for folder in folders:
            if path.startswith(folder + "/"):
                return rank, folder
    raise AssertionError(f"{path} is in no known folder")


def module(path):
    return path.rpartition(".")[0]


def includes(source):
    """Pairs of a file and a header that it includes."""
    return [(str(file.relative_to(source)), header) for file in sorted(source.glob("**/*.[ch]"))
            for header in re.findall(r'(?m)^#include "(.*)"', file.read_text())]


def calls(source, objects):
    """Pairs of a file and another that defines a symbol which the first one uses."""
    files = [str(file.relative_to(source)) for file in sorted(source.glob("**/*.c"))]
    listing = build.shell(["nm", "-gAP", *(module(file) + ".o" for file in files)], cwd=objects)
    symbols = re.findall(r"(?m)^(.*)\.o: (\S+) (\S)", listing)
    homes = {name: file for file, name, kind in symbols if kind not in "UwW"}
    return [(file + ".c", homes[name] + ".c") for file, name, kind in symbols
            if kind == "U" and name in homes]


def wrong_way(uses):
    """The uses of a later layer, or of another process."""
    return sorted({(user, used) for user, used in uses
                   if place(user) != place(used) and place(user)[0] <= place(used)[0]})


def private(uses):
    """The commands' includes of headers that are not for them."""
    return [(user, header) for user, header in uses if place(user)[1] == "cmd"
            and header not in PUBLIC_HEADERS.get(place(header)[1], [header])]


def circles(uses):
    """Each largest group of modules in which every one leads to every other."""
    direct = defaultdict(set)
    for user, used in uses:
        if module(user) != module(used):
            direct[module(user)].add(module(used))
    reach = {}
    for start in list(direct):
        reach[start], fresh = set(), direct[start]
        while fresh:
            reach[start] |= fresh
            fresh = set().union(*(direct[each] for each in fresh)) - reach[start]
    return sorted({tuple(sorted(other for other in reach[start] if start in reach.get(other, ())))
                   for start in reach if start in reach[start]})


def all_uses(source=build.SOURCE / "src", objects=build.BUILD / "src"):
    return includes(source) + calls(source, objects)


def test_a_file_uses_only_its_own_folder_and_those_above():
    assert not wrong_way(all_uses())


def test_the_commands_include_only_public_headers():
    assert not private(includes(build.SOURCE / "src"))


def test_no_modules_use_each_other_in_a_circle():
    assert not [circle for circle in circles(all_uses())
                if not any(each.startswith(tuple(CIRCLES)) for each in circle)]


def reaches_outside(objects):
    """What those objects use of the clock, chance, the log, the loop, the spool or the system."""
    listing = build.shell(["nm", "-uAP", *objects])
    used = set(re.findall(r"(?m)^.*: (\S+) U", listing))
    ours = set(re.findall(r"(?m)^(\S+) [A-TV-Z]",
                          build.shell(["nm", "-gP", build.BUILD / "libringtwice.a"])))
    pure_libc = r"_.*|str.*|mem.*|free|qsort|llabs|v?snprintf"
    impure = (r"(clock|random|log|loop|io|spool|draft|channel|workers|accounts|unix)_.*|"
              r"journal_(append|write|sync)|hints_(load|write_batch)|router_(decide|route)")
    return sorted(name for name in used if (re.fullmatch(impure, name) if name in ours
                                            else not re.fullmatch(pure_libc, name)))


def test_the_scheduler_does_no_io_unlike_the_runner():
    def objects(folder):
        return [build.BUILD / file.relative_to(build.SOURCE).with_suffix(".o")
                for file in (build.SOURCE / "src" / folder).glob("*.c")]

    assert reaches_outside(objects("scheduler")) == []
    assert {"clock_now_ms", "log_info", "journal_write", "event_free", "inotify_init1"} <= \
        set(reaches_outside(objects("runner")))


def missing_from_source(text):
    """The files that a text names, and the functions named after one, that are not there."""
    source = build.SOURCE / "src"
    files = re.findall(r"`([a-z_/]+/[a-z_]+\.[ch])`", text)
    functions = re.findall(r"`([a-z_/]+\.c)`: `(\w+)\(\)`", text)
    return [file for file in files if not (source / file).exists()] + [
        name for file, name in functions if (source / file).exists()
        and not re.search(rf"(?m)^\w.*\b{name}\(", (source / file).read_text())]


def test_the_architecture_page_names_real_files_and_functions():
    assert missing_from_source((build.SOURCE / "doc/architecture.md").read_text()) == []
    assert missing_from_source("`base/gone.c` and `base/log.c`: `log_gone()`") == \
        ["base/gone.c", "log_gone"]


def test_planted_mistakes_are_found(tmp_path):
    files = {
        # No include shows this circle: it goes through a header that both share.
        "net/shared.h": "void ping(void); void pong(void);",
        "net/ping.c": '#include "net/shared.h"\nvoid ping(void) { pong(); }',
        "net/pong.c": '#include "net/shared.h"\nvoid pong(void) { ping(); }',
        # No symbol shows this one.
        "mail/a.h": '#pragma once\n#include "mail/b.h"',
        "mail/b.h": '#pragma once\n#include "mail/c.h"',
        "mail/c.h": '#pragma once\n#include "mail/a.h"',
        "base/includes.c": '#include "net/shared.h"',
        "base/calls.c": "void ping(void); void call(void) { ping(); }",
        "runner/sideways.c": '#include "listener/listener.h"',
        "listener/listener.h": '#include "mail/a.h"',
        "scheduler/inside.h": "",
        "cmd/main.c": '#include "listener/listener.h"\n#include "scheduler/inside.h"',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    for file in tmp_path.glob("**/*.c"):
        build.shell(["cc", "-c", "-I", tmp_path, file, "-o", file.with_suffix(".o")])
    uses = all_uses(tmp_path, tmp_path)
    assert circles(uses) == [("mail/a", "mail/b", "mail/c"), ("net/ping", "net/pong")]
    assert wrong_way(uses) == [("base/calls.c", "net/ping.c"), ("base/includes.c", "net/shared.h"),
                               ("runner/sideways.c", "listener/listener.h")]
    assert private(includes(tmp_path)) == [("cmd/main.c", "scheduler/inside.h")]
