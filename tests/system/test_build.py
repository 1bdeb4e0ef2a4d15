"""The programs as built: hardened, and the small ones small."""
import re

import pytest

from harness import build

pytestmark = pytest.mark.skipif(build.sanitized(), reason="is about the release build")


def elf(name):
    return build.shell(["readelf", "--wide", "--program-headers", "--dynamic", "--dyn-syms",
                        build.programs() / name], env={"PATH": build.PATH})


@pytest.mark.parametrize("name", ["sendmail", "ringtwice", "ringtwice-drop"])
def test_release_build_is_hardened(name):
    facts = elf(name)
    assert re.search(r"\(FLAGS_1\).* PIE", facts)
    assert "GNU_RELRO" in facts and "BIND_NOW" in facts
    assert re.search(r"GNU_STACK.* RW ", facts)
    assert "__stack_chk_fail" in facts
    assert re.search(r"__\w*printf_chk", facts), "no sign of _FORTIFY_SOURCE"


@pytest.mark.parametrize("name", ["sendmail", "ringtwice-drop"])
def test_what_users_run_links_only_libc(name):
    needed = re.findall(r"\(NEEDED\).*\[(.*)\]", elf(name))
    assert [each for each in needed if not each.startswith("ld-")] == ["libc.so.6"]
