"""check, config, --help, the man page and bash completion."""
import re
import shlex
from pathlib import Path

import pytest

from admin import PATIENT, defer

SOURCE = Path(__file__).parents[2]


def check(mta, status=0):
    return mta.ringtwice("check", status=status).stderr


def test_good_settings_pass_without_a_word(mta):
    mta.configure(retry=PATIENT, relay_networks="10.0.0.0/8 192.0.2.0/24 fd00::/8",
                  relay_domains="*.a.test")
    result = mta.ringtwice("check")
    assert (result.stdout, result.stderr) == (f"{mta.config}: all is well\n", "")


@pytest.mark.parametrize("settings, words", [
    ({"retry": PATIENT + "a.test * F,5d,1h\n"}, "retry:2: the rule is unreachable"),
    ({"retry": "a.test * F,5d,1h\n"}, "no catch-all"),
    ({"retry": "* * F,3d,1h\n"}, "retry:1: the last cutoff, 3d, is under"),
    ({"retry": PATIENT, "queue_warn": "4h, 4d"}, "retry:1: the warning at 4d"),
    ({"queue_return": "4d", "queue_warn": "5d"}, "queue_warn: the warning at 5d comes after the"),
    ({"queue_return": "3d"}, "queue_return: 3d is under the four days"),
    ({"queue_return.urgent": "3h"}, "queue_warn.urgent: the warning at 4h"),
    ({"relay_networks": "0.0.0.0/0"}, "open relay"),
    ({"hostname": "short"}, "has no domain"),
    ({"local_domains": "a.test"}, "local_domains lacks mta.test"),
    ({"relay_networks": "::/0"}, "open relay"),
    ({"relay_networks": "192.0.0.0/8"}, "open relay"),
    ({"relay_domains": "*"}, "open relay"),
    ({"aliases": "a: b@far.test\na: c\n"}, "aliases:2: ignored, because line 1 already defines a"),
    ({"spool": "missing"}, "ringtwice setup")])
def test_what_bites_later_is_one_warning(mta, settings, words):
    [warning] = check(mta.configure(**settings)).splitlines()
    assert "warning: " in warning and words in warning


def test_a_public_port_that_believes_a_proxy_is_an_open_relay(mta):
    [warning] = check(mta.configure(listen=f"0.0.0.0:{mta.port} proxy")).splitlines()
    assert "warning: open relay" in warning


@pytest.mark.parametrize("settings, words", [
    ({"hostnam": "a.test"}, "hostname"),
    ({"retry": "* * F,4d,15x\n"}, "retry:1"),
    ({"aliases": 'a: b\nc: "open\n'}, "aliases:2"),
    ({"virtual_aliases": "missing"}, "missing"),
    ({"tls_certificate": "aliases"}, "no usable certificate"),
    ({"tls_ca_file": "aliases"}, "no certificates"),
    ({"dkim": "mta.test s1 aliases"}, "DKIM key"),
    ({"auth_passwords": "missing"}, "missing"),
    ({"spool": "aliases"}, "not a folder")])
def test_what_cannot_work_is_an_error(mta, settings, words):
    assert words in check(mta.configure(**settings), status=78)


def test_a_warning_after_the_cutoff_is_fine_if_queue_return_comes_later(mta):
    assert check(mta.configure(retry=PATIENT, queue_warn="5d", queue_return="1w")) == ""


def test_all_errors_are_found_in_one_go(mta):
    mta.configure(retry="* oops\n", aliases='a: "open\n', dkim="mta.test s1 missing")
    assert "3 errors" in mta.ringtwice("check", status=78).stdout


def test_certificates_are_checked_for_their_key_and_their_expiry(mta, ca):
    def use(issued, key=None):
        return mta.configure(tls_certificate=issued.certificate,
                             tls_key=mta.write("key", (key or issued.key).read_bytes(), 0o600))

    assert check(use(ca.issue("mta.test"))) == ""
    assert re.search("expires in [45]d", check(use(ca.issue("mta.test", days=5))))
    assert "expired 2d" in check(use(ca.issue("mta.test", days=-2)), status=78)
    assert "fits" in check(use(ca.issue("mta.test"), ca.issue("b.test").key), status=78)


@pytest.mark.parametrize("name, mode, words", [
    ("ringtwice.conf", 0o666, "can write"), ("retry", 0o646, "can write"),
    ("aliases", 0o666, "can write"), ("spool", 0o777, "can write"),
    ("spool/queue", 0o755, "open to other users"), ("key", 0o644, "can read this secret"),
    ("key", 0, "only root can check it")])
def test_wrong_permissions_are_found(mta, name, mode, words):
    mta.ringtwice("dkim-key", "--ed25519", "mta.test", "s1", "key")
    mta.configure(retry=PATIENT, dkim="mta.test s1 key").ringtwice("setup")
    assert check(mta) == ""
    (mta.folder / name).chmod(mode)
    [warning] = check(mta).splitlines()
    assert f"/{name}: " in warning and words in warning


def test_an_installed_host_is_checked_for_what_setup_sets(host):
    host.sh("chmod 600 /etc/aliases; chmod g-s /usr/libexec/ringtwice/ringtwice-drop; "
            "chown root /var/spool/ringtwice/queue")
    found = check(host, status=78)
    assert "mail user cannot read" in found and "setgid" in found and "wrong owner" in found


def test_config_prints_settings_that_load_again(mta):
    mta.configure(queue_warn="1h, 1d", route=["a.test b.test", "c.test d.test"])
    printed = mta.ringtwice("config").stdout
    assert "message_size_max = 50M\n" in printed
    assert "message_size_max" not in mta.ringtwice("config", "--changed").stdout
    assert mta.ringtwice("config", "-C", mta.write("again", printed)).stdout == printed
    assert mta.ringtwice("config", "queue_warn", "route").stdout == \
        "route = a.test b.test\nroute = c.test d.test\nqueue_warn = 1h, 1d\n"
    assert "hostname" in mta.ringtwice("config", "hostnam", status=64).stderr


def test_every_command_has_help_with_an_example_and_is_in_the_man_page(mta):
    page = (SOURCE / "doc/ringtwice.8").read_text()
    commands = re.findall(r"(?m)^  (\S+)", mta.ringtwice("--help").stdout)
    assert "why" in commands
    for command in commands:
        text = mta.ringtwice(command, "--help").stdout
        assert re.search(rf"(?m)^example: .*ringtwice {command}\b", text), command
        assert re.search(rf"(?m)^\.It Cm {command}\b", page), command
        for option in re.findall(r"--([a-z-]+)", text):
            assert f"Fl -{option}" in page, (command, option)


def complete(mta, *words):
    line = shlex.join(map(str, mta.command("ringtwice", *words)))
    script = (SOURCE / "conf/ringtwice.bash-completion").read_text() + f"""
        COMP_WORDS=({line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
        $(complete -p ringtwice | cut -d ' ' -f 3); printf '%s\\n' "${{COMPREPLY[@]}}"
        """
    result = mta.run("bash", input=script)
    assert not result.stderr
    return result.stdout.split()


def test_bash_completes_commands_options_and_values(mta, dns, sink):
    dns.domain("far.test", "127.0.0.2")
    sink(replies={"RCPT": "450 later"})
    id = defer(mta.start(), "`true`$HOME@far.test")
    for words, offered in [
            (["re"], ["release", "reload", "remove"]),
            (["queue", "--j"], ["--json"]), (["why", ""], [id]),
            (["release", ""], []), (["plan", "--class", "u"], ["urgent"]),
            (["config", "smar"], ["smarthost"]), (["hints", "t"], ["tidy"]),
            (["plan", "--retry-file", "alia"], ["aliases"]), (["queue", "--sender", ""], []),
            (["hints", "forget", ""], [r"recipient:\`true\`\$HOME@far.test:sender@client.test"])]:
        assert complete(mta, *words) == offered, words
