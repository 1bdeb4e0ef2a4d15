"""The retry file as the programs read it, `sendmail -brt`, and the examples in the manual."""
import os
import re
import shlex

import pytest

from harness import build

NO_RULE = "No retry information found\n"
CLEAN = """# Café rules
begin retry
*.a.test refused_MX F,2h,15m; \\
    G,16h,1h,1.5  # grows
b.test:c.test 10m/3d
lsearch;listed * F,1d,1h
"""
SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16be_unmarked": lambda text: text.encode("utf-16-be"),
    "latin1": lambda text: text.encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no_break_spaces": lambda text: text.replace(" ", "\xa0"),
    "trailing_blanks": lambda text: text.replace("\n", " \n"),
    "upper_case": lambda text: text.upper().replace("LISTED", "listed"),
    "no_final_newline": str.rstrip,
}


def brt(mta, *arguments):
    return mta.sendmail("-brt", *arguments).stdout


def test_brt_prints_the_rule_in_exims_form(mta):
    mta.configure(retry="*.a.test refused_A F,24h,30m; G,10d,60m,2\n")
    assert brt(mta, "x.a.test", "refused_A") == \
        "Retry rule: *.a.test  refused_A  F,1d,30m; G,1w3d,1h,2.0; \n"
    assert brt(mta, "x.a.test") == NO_RULE


def test_a_second_argument_with_a_dot_is_the_domain(mta):
    mta.configure(retry="a.test timeout F,1d,1h\n")
    assert "a.test  timeout" in brt(mta, "mx.b.test", "a.test", "timeout_MX")
    assert brt(mta, "mx.b.test", "timeout_MX") == NO_RULE


def test_brt_obeys_retry_use_local_part_for_a_local_address(mta):
    mta.configure(retry="ann@* * F,1d,1h\n", local_domains="mta.test")
    assert "ann@*" in brt(mta, "ann@mta.test")
    mta.configure(retry_use_local_part="no")
    assert brt(mta, "ann@mta.test") == NO_RULE
    assert "ann@*" in brt(mta, "ann@far.test")


@pytest.mark.parametrize("arguments, cause", [
    ([], "an address or a host is needed"),
    (["a.test", "refuse"], 'unknown error name "refuse"'),
    (["a.test", "refused", "more"], 'unexpected "more"'),
])
def test_a_bad_question_is_a_usage_error(mta, arguments, cause):
    assert cause in mta.ringtwice("rule", *arguments, status=os.EX_USAGE).stderr


def test_lookup_files_are_found_beside_the_retry_file(mta):
    mta.write("listed", "a.test\n")
    mta.run("gdbmtool", "--newdb", "keys.db", input='store "*.b.test" x\nstore "c.test" x\n')
    mta.configure(retry="lsearch;listed * F,1h,1m\npartial-dbm;keys.db * F,2h,1m\n")
    answers = [mta.ringtwice("rule", name, cwd="/").stdout
               for name in ("a.test", "x.b.test", "C.test", "x.c.test")]
    assert [re.findall(r"F,(\w+)", each) for each in answers] == [["1h"], ["2h"], ["2h"], []]


@pytest.mark.parametrize("pattern, cause", [
    ("lsearch;missing", "missing: No such file"),
    ("dbm;missing", "missing: No such file"),
    ("dbm;retry", "as a GDBM file"),
])
def test_a_lookup_file_that_cannot_be_read_is_an_error(mta, pattern, cause):
    mta.configure(retry=f"\n{pattern} * F,1h,1m\n")
    errors = mta.ringtwice("rule", "a.test", status=os.EX_CONFIG).stderr
    assert f"{mta.retry_file}:2: " in errors and cause in errors


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_means_the_same_however_it_was_saved(mta, way):
    mta.write("listed", SAVED_AS[way]("d.test: é\ne.test\n"))
    mta.configure(retry=SAVED_AS[way](CLEAN))
    for question, line, sets in [(["x.a.test", "refused_MX"], 3, "F,2h,15m; G,16h,1h,1.5; "),
                                 (["c.test"], 5, "F,3d,10m; "), (["e.test"], 6, "F,1d,1h; ")]:
        assert mta.ringtwice("rule", "-v", *question).stdout.endswith(
            f"  {sets}\nFrom: {mta.retry_file}:{line}\n")


@pytest.mark.parametrize("heading", ["Retrying", "Coming from Exim", "Coming from Smail",
                                     "Coming from sendmail"])
def test_the_examples_in_the_manual_are_true(mta, heading):
    manual = (build.SOURCE / "doc/retry.md").read_text()
    section = re.search(rf"# {heading}\n(.*?)\n## ", manual, re.DOTALL)[1]
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL))
    mta.configure(blocks.get("settings"), retry=blocks.get("retry"))
    examples = re.findall(r"^\$ (.*)\n([^$]*)", blocks["console"], re.MULTILINE)
    assert examples
    for command, output in examples:
        printed = mta.run(*mta.command(*shlex.split(command))).stdout
        assert re.sub(r" +\n", "\n", printed) == output
