"""`sendmail -brt` beside Debian's Exim, on seeded random rule files and queries."""
import os
import pwd
import random
import re

import pytest

from harness import unpack

SEEDS = int(os.environ.get("RINGTWICE_EXIM_SEEDS", 6))
DOMAINS = ["a.test", "mx.a.test", "deep.mx.a.test", "ba.test", "b.test", "mx.b.test", "c.example"]
LOCAL_PARTS = ["ann", "bob", "dev-list", "list"]
ERRORS = ["refused", "refused_MX", "refused_A", "timeout", "timeout_MX", "timeout_A",
          "timeout_connect", "timeout_connect_MX", "timeout_connect_A", "auth_failed",
          "lost_connection", "tls_required", "lookup", "quota", "quota_2h", "quota_3d",
          "mail_4xx", "mail_45x", "rcpt_4xx", "rcpt_45x", "rcpt_452", "rcpt_421", "data_4xx",
          "data_451"]
# Each is anchored to an @, so that it cannot match a bare domain, which only we try.
REGEXES = [r"^[^@]+@mx\.", r"^\*@.*a\.test$", r"^(ann|bob)@b\.test$", r"^.*-LIST@", r"^.*@\w\.\w+$"]
LISTED = "a.test: data\n  b.test\n# ba.test\n*.b.test\nC.example other data\n"


@pytest.fixture(scope="module")
def exim_package():
    return unpack("exim4-daemon-light", "libnss-wrapper")


@pytest.fixture
def exim(exim_package, mta):
    """exim(RULES, ARGUMENTS...) is what Exim prints. A private passwd file makes us its user."""
    account = pwd.getpwnam(mta.user)
    environment = {
        **exim_package.environment,
        "LD_PRELOAD": next(exim_package.root.glob("**/libnss_wrapper.so")),
        "NSS_WRAPPER_PASSWD": mta.write(
            "passwd", f"Debian-exim:x:{account.pw_uid}:{account.pw_gid}::/:/bin/false\n"),
        "NSS_WRAPPER_GROUP": mta.write("group", f"Debian-exim:x:{account.pw_gid}:\n")}
    spool = mta.mkdir("exim")

    def run(rules, *arguments):
        config = mta.write("exim.conf", "primary_hostname = mta.test\nkeep_environment = ^NSS_\n"
                           f"spool_directory = {spool}\nlog_file_path = {spool}/%slog\n"
                           f"begin retry\n{rules}")
        return mta.run(exim_package / "usr/sbin/exim4", "-C", config, *arguments,
                       env=environment).stdout
    return run


class Dice(random.Random):
    def any_case(self, text):
        return text.upper() if self.random() < 0.15 else text

    def domain(self):
        return self.any_case(self.choice(DOMAINS))

    def address(self):
        return f"{self.any_case(self.choice(LOCAL_PARTS))}@{self.domain()}"

    def plain_pattern(self):
        return self.choice([self.domain(), self.address(), f"*@{self.domain()}",
                            f"*.{self.domain()}", f"*{self.domain()}", f"*-list@{self.domain()}",
                            f"ann@*.{self.domain()}", "bob@*"])

    def pattern(self, listed):
        lookup = f"*@{self.choice(['', 'partial-', 'partial1-'])}lsearch;{listed}"
        pattern = self.choices([self.plain_pattern(), rf"\N{self.choice(REGEXES)}\N", lookup, "*"],
                               [6, 2, 2, 2])[0]
        return "!" + pattern if self.random() < 0.1 else pattern

    def senders(self):
        items = [self.choice(["", "", "!"]) + self.plain_pattern()
                 for _ in range(self.randint(1, 3))]
        return self.choice([":", "*", f'"{" : ".join(items)}"', f'": {items[0]}"'])

    def time(self):
        units = sorted(self.sample("wdhms", self.randint(1, 3)), key="wdhms".index)
        return "".join(f"{self.randint(1, 99)}{unit}" for unit in units)

    def set(self):
        letter = self.choice("FGH")
        factor = [] if letter == "F" else [self.choice(["1", "2", "1.5", "1.05", "3.1415"])]
        return self.choice([",", ", "]).join([letter, self.time(), self.time(), *factor])

    def line(self, listed):
        pattern = self.pattern(listed)
        narrow = pattern == "*" or pattern.startswith("!") or self.random() < 0.6
        words = [pattern, self.choice(ERRORS) if narrow else "*"]
        if self.random() < 0.25:
            words.append(f"senders={self.senders()}")
        sets = [self.set() for _ in range(self.choice([0, 1, 1, 2, 2, 3]))]
        return " ".join([*words, self.choice(["; ", ";", "; \\\n   "]).join(sets)]) + "\n"

    def query(self):
        sender = self.choice([[], ["-f", "<>"], ["-f", self.address()], ["-f", self.address()]])
        subject = self.choice([[self.address()], [self.domain()], [self.domain(), self.domain()]])
        return [*sender, "-brt", *subject, *([self.choice(ERRORS)] * (self.random() < 0.9))]


def as_exim_prints(text):
    """Exim prints a * for some error names, and leaves out the factor of H."""
    text = re.sub(r"  ((mail|rcpt|data)_4..|lost_connection|tls_required|lookup)  ", "  *  ", text)
    return re.sub(r"(H,\w+,\w+),[\d.]+", r"\1", text)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_brt_picks_and_prints_the_same_rule_as_exim(seed, mta, exim, folder):
    dice = Dice(seed)
    (folder / "listed").write_text(LISTED)
    rules = "".join(dice.line(folder / "listed") for _ in range(dice.randint(10, 40)))
    mta.configure(retry=rules)
    answers = set()
    for query in (dice.query() for _ in range(25)):
        expected = exim(rules, *query)
        assert as_exim_prints(mta.sendmail(*query).stdout) == expected, f"{query}\n{rules}"
        answers.add(expected)
    assert len(answers) > 1


@pytest.mark.parametrize("rule, query", [
    (r"\N^a\.test$\N *", ["a.test"]),
    ("lsearch;LISTED *", ["ann@a.test"]),
    ("* lookup", ["a.test", "timeout_DNS"]),
])
def test_we_differ_from_exim_where_the_manual_says_so(rule, query, mta, exim, folder):
    (folder / "listed").write_text(LISTED)
    rules = rule.replace("LISTED", str(folder / "listed")) + " F,1h,1m\n"
    mta.configure(retry=rules)
    assert exim(rules, "-brt", *query) == "No retry information found\n"
    assert mta.sendmail("-brt", *query).stdout.endswith("  F,1h,1m; \n")
