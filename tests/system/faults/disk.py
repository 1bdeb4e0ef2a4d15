"""A disk that forgets: it replays a trace of system calls, and knows what each sync has saved."""
import dataclasses
import re

SECTOR = 512
CALLS = "openat,write,pwrite64,writev,sendto,sendmsg,fsync,fdatasync,unlinkat,renameat"


def tracer(output):
    """The words that put a command under strace, for calls()."""
    return ["strace", "-f", "-qq", "-y", "-xx", "-s", "200000", "-e", "signal=none",
            "-e", f"trace={CALLS}", "-o", output]


@dataclasses.dataclass
class Call:
    name: str
    paths: list  # behind its descriptors, the result's too
    texts: list
    words: str
    result: int
    began: int  # how many calls had ended by then


def unhex(text):
    return bytes.fromhex(text.replace("\\x", ""))


def calls(trace):
    """In the order in which they ended."""
    ended, unfinished = [], {}
    for line in trace.splitlines():
        pid, _, text = line.partition(" ")
        text, began = text.strip(), len(ended)
        if text.endswith("<unfinished ...>"):
            unfinished[pid] = text.removesuffix("<unfinished ...>"), began
            continue
        if text.startswith("<..."):
            start, began = unfinished.pop(pid)
            text = start + text.partition("resumed>")[2]
        if parts := re.fullmatch(r"(\w+)\((.*)\) += (\d+)(.*)", text):
            paths = re.findall(r"<((?:\\x..)+)>", parts[2] + parts[4])
            ended.append(Call(parts[1], [unhex(path).decode() for path in paths],
                              [unhex(each) for each in re.findall(r'"([^"]*)"', parts[2])],
                              parts[2], int(parts[3]), began))
    return ended


class Lagging:
    """A list of changes, of which the first `synced` are safe."""

    def __init__(self):
        self.changes = []  # (when, change)
        self.synced = 0

    def sync(self, began):
        self.synced = max(self.synced, sum(when < began for when, _ in self.changes))

    def surviving(self, keep):
        return [change for number, (_, change) in enumerate(self.changes)
                if number < self.synced or keep()]


class File(Lagging):
    def write(self, when, offset, data):
        while data:
            room = SECTOR - offset % SECTOR
            self.changes.append((when, (offset, data[:room])))
            offset, data = offset + room, data[room:]

    def contents(self, keep):
        contents = bytearray()
        for offset, data in self.surviving(keep):
            contents.extend(bytes(max(0, offset - len(contents))))
            contents[offset:offset + len(data)] = data
        return bytes(contents)


class Disk:
    """The spool's queue/ and drop/, starting empty."""

    def __init__(self, spool):
        self.folders = {f"{spool}/{name}": Lagging() for name in ("queue", "drop")}
        self.files = {}  # by path, as running programs see them

    def apply(self, when, call):
        path = call.paths[0] if call.paths else ""
        if call.name in ("fsync", "fdatasync"):
            if target := self.folders.get(path) or self.files.get(path):
                target.sync(call.began)
        elif call.name == "pwrite64" and path in self.files:
            self.files[path].write(when, int(call.words.split()[-1]), call.texts[0][:call.result])
        elif path in self.folders and (call.name != "openat" or "O_CREAT" in call.words):
            name = f"{path}/{call.texts[0].decode()}"
            self.files[name] = File() if call.name == "openat" else None
            self.folders[path].changes.append((when, (name, self.files[name])))
        else:
            assert not self.files.get(path), f"the model does not know {call.name}"

    def after_power_loss(self, keep=lambda: False):
        """Paths and contents. keep() says whether the next unsynced sector or name survives."""
        names = dict(change for folder in self.folders.values()
                     for change in folder.surviving(keep))
        return {path: file.contents(keep) for path, file in names.items() if file}
