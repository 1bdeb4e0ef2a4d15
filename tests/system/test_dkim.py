"""DKIM keys and signatures, with dkimpy as the verifier."""
import re

import dkim
import pytest

from harness import message

BODIES = ["", "\n", "\n\n\n", "a\n\n\n\n", " \t \n\t\n", " a \t b  \n \n\nc\t\n \n", ".\n..\n.a\n",
          "é" * 3000 + "\n", "a" * 995 + "." * 2000 + "\n", "a" + " " * 70000 + "b\n",
          "a\n" + "\n" * 40000 + "b\n", "a \t\n" * 30000, "a\x0b\x0cb\n"]


class Keys:
    """Makes keys with `ringtwice dkim-key`, and believes only what that prints."""

    def __init__(self, mta):
        self.mta = mta
        self.records = {}
        self.settings = []

    def make(self, domain, selector, *options):
        path = self.mta.spool / f"{selector}.pem"
        advice = self.mta.ringtwice("dkim-key", *options, domain, selector, path).stdout
        name = re.search(r"(?m)^(\S+) IN TXT \(", advice)[1]
        strings = re.findall(r'"(.*)"', advice)
        assert max(map(len, strings)) <= 255
        self.records[name.encode()] = "".join(strings).encode()
        self.settings.append(re.search(r"(?m)^dkim = (.*)", advice)[1])
        self.mta.configure(dkim=self.settings)
        return path

    def verified(self, data):
        """The selectors of the signatures, all of which must be good."""
        selectors = re.findall(r"(?m)^\td=\S+ s=(\w+);", data.decode(errors="replace"))
        for index in range(len(selectors)):
            assert self.is_good(data, index), data[:2000]
        return selectors

    def is_good(self, data, index=0):
        try:
            return dkim.DKIM(data).verify(index, lambda name, **_: self.records[name])
        except dkim.ValidationError:
            return False


@pytest.fixture
def keys(mta):
    return Keys(mta)


@pytest.fixture
def far(dns, sink):
    dns.domain("far.test", "127.0.0.2")
    return sink("127.0.0.2")


def test_dkim_key_is_private_and_never_overwrites(mta, keys):
    path = keys.make("mta.test", "s1", "--ed25519")
    key = path.read_bytes()
    assert path.stat().st_mode & 0o777 == 0o600
    refusal = mta.ringtwice("dkim-key", "--ed25519", "mta.test", "s2", path, status=73)
    assert "File exists" in refusal.stderr and not refusal.stdout
    assert path.read_bytes() == key
    assert "not a domain" in mta.ringtwice("dkim-key", "a b", "s", path, status=64).stderr
    assert "a selector" in mta.ringtwice("dkim-key", "mta.test", status=64).stderr


def test_odd_bodies_verify_with_rsa_and_ed25519(mta, keys, far):
    keys.make("mta.test", "rsa")
    keys.make("mta.test", "ed", "--ed25519")
    mta.start()
    for body in BODIES:
        mta.send("x@far.test", message(body=body, From="ann@mta.test"))
    for received in far.wait(len(BODIES)):
        assert keys.verified(received.data) == ["rsa", "ed"]


def test_odd_headers_verify(mta, keys, far):
    texts = ["From: ann@mta.test\n",
             "From: ann@mta.test\nthe body, with no empty line\n",
             "fROM:ann@mta.test \nSubject:\nTo: a@x.test,\n\t b@x.test\nTo: c@x.test\n\nb\n",
             message("x" * 2500 + " y" * 900, From="Zoë <zoe@mta.test>"),
             "To: a@x.test\n" * 300 + ("X: " + "a" * 900 + "\n") * 80 + "From: a@mta.test\n\nb\n"]
    keys.make("mta.test", "ed", "--ed25519")
    mta.start()
    for text in texts:
        mta.send("x@far.test", text)
    for received in far.wait(len(texts)):
        assert keys.verified(received.data) == ["ed"]


def test_a_change_or_a_second_from_breaks_the_signature(mta, keys, far):
    keys.make("mta.test", "ed", "--ed25519")
    mta.start().sendmail("x@far.test")
    data = far.wait()[0].data
    assert keys.verified(data) == ["ed"]
    assert dkim.util.parse_tag_value(far.wait()[0].message["DKIM-Signature"].encode())[b"h"] \
        .count(b"from") == 2
    assert not keys.is_good(b"From: eve@mta.test\r\n" + data)
    assert not keys.is_good(data.replace(b"Subject: test", b"Subject: text"))
    assert not keys.is_good(data + b"more\r\n")


def test_keys_are_chosen_by_the_rewritten_from_domain_and_its_parents(mta, keys, far):
    selectors = {"a.test": "parent", "b.a.test": "own", "xn--bcher-kva.test": "idn"}
    for domain, selector in selectors.items():
        keys.make(domain, selector, "--ed25519")
    expected = {"x@A.test": ["parent"], "x@b.a.test": ["parent", "own"], "x@ba.test": [],
                "root@mta.test": ["parent", "own"], "x@mta.test": [], "x@bücher.test": ["idn"]}
    mta.configure(rewrite="root ops@b.a.test").start()
    for number, author in enumerate(expected):
        mta.send(f"{number}@far.test", message(From=author))
    received = sorted(far.wait(len(expected)), key=lambda each: each.recipients)
    assert [keys.verified(each.data) for each in received] == list(expected.values())


def test_a_reload_changes_the_key(mta, keys, far):
    keys.make("mta.test", "old", "--ed25519")
    mta.start().sendmail("x@far.test")
    far.wait()
    keys.settings.clear()
    keys.make("mta.test", "new", "--ed25519")
    mta.reload()
    mta.sendmail("x@far.test")
    assert [keys.verified(each.data) for each in far.wait(2)] == [["old"], ["new"]]


def test_a_strangers_mail_is_not_signed_even_if_an_alias_forwards_it(mta, keys, far):
    keys.make("mta.test", "ed", "--ed25519")
    mta.configure(aliases="list: x@far.test\n").start()
    mta.send("list@mta.test", message(From="ann@mta.test"), source="127.0.0.9")
    assert "DKIM-Signature" not in far.wait()[0].message


def test_converted_mail_and_our_own_reports_are_signed(mta, keys, dns, sink):
    dns.domain("old.test", "127.0.0.3")
    old = sink("127.0.0.3", decode_data=True, enable_SMTPUTF8=False,
               replies={"gone@old.test": "550 5.1.1 gone"})
    keys.make("mta.test", "ed", "--ed25519")
    mta.start().send(["x@old.test", "gone@old.test"], message(body="é\n", From="ann@mta.test"),
                     "s@old.test")
    assert sorted(each.sender for each in old.wait(2)) == ["", "s@old.test"]
    for received in old.messages:
        assert received.data.isascii() and keys.verified(received.data) == ["ed"]


@pytest.mark.parametrize("options, cause", [
    (None, "not a private key"),
    ("-algorithm ed25519 -aes128 -pass pass:secret", "without a passphrase"),
    ("-algorithm rsa -pkeyopt rsa_keygen_bits:512", "at least 1024 bits"),
    ("-algorithm ed448", "neither an RSA nor an Ed25519 key")])
def test_a_bad_key_stops_the_start_and_names_the_cause(mta, options, cause):
    path = mta.folder / "key.pem"
    mta.write(path, mta.run("openssl", "genpkey", *options.split()).stdout if options else "no\n")
    mta.configure(dkim=f"mta.test s1 {path}")
    result = mta.ringtwice("daemon", "--foreground", status=None)
    assert result.returncode != 0
    assert re.search(f"DKIM key {path}: .*{cause}", result.stderr + mta.log())
