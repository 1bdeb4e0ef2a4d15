"""ringtwice-token, and the recipes of doc/providers.md, against a stand-in for the provider."""
import base64
import json
import os
import re
import shutil
import signal
import subprocess
import threading

import pytest

from harness import PATIENCE, build, message, wait_for
from harness.far_end import play
from oauth import TokenEndpoint
from outbound import GREETING, TRANSACTION, deferral, ehlo, send, stall
from recipes import blocks, carry_out, read_page


class Account:
    def __init__(self, mta, endpoint, **settings):
        self.mta, self.settings = mta, {**endpoint.client, **settings}
        self.program = shutil.copy(build.BUILD / "ringtwice-token", mta.folder)
        self.path = mta.mkdir("oauth") / "account"
        self.configure()
        self.run("--import", input=f"{endpoint.refresh_token}\r\n")

    def configure(self, mode=0o600, **settings):
        self.settings.update(settings)
        self.mta.write(self.path, "".join(f"{name} = {value}\n" for name, value
                                          in self.settings.items() if value is not None), mode)
        return self

    def run(self, *options, **more):
        return self.mta.run(self.program, *options, self.path, **more).stdout.strip()

    def spawn(self):
        return self.mta.spawn(self.program, self.path, stdout=subprocess.PIPE, text=True)

    def failure(self, *options):
        return self.run(*options, status=os.EX_TEMPFAIL)

    def file(self, suffix):
        return self.path.with_suffix(suffix)


@pytest.fixture
def port(free_port):
    return free_port()


@pytest.fixture
def endpoint(ca, port):
    with TokenEndpoint("127.0.0.1", port, ca.issue("127.0.0.1").server_context()) as endpoint:
        yield endpoint


@pytest.fixture
def account(mta, endpoint, ca, port):
    return Account(mta, endpoint, token_url=f"https://127.0.0.1:{port}/token",
                   ca_file=ca.certificate, timeout="1m")


def test_a_token_is_reused_until_it_has_nearly_expired(account, endpoint):
    assert account.run() == account.run() == endpoint.access_tokens[0]
    state = json.loads(account.file(".state").read_text())
    state.update(issued=state["issued"] - 3400, expires=state["expires"] - 3400)
    account.file(".state").write_text(json.dumps(state))
    endpoint.override = 503, b"busy"
    assert account.run() == endpoint.access_tokens[0]
    endpoint.override = None
    assert account.run() == endpoint.access_tokens[1]
    assert account.run("--renew") == endpoint.access_tokens[2]
    assert account.configure(scope="other").run() == endpoint.access_tokens[3]
    assert account.file(".state").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("rotates", [True, False])
def test_runs_at_the_same_time_lose_no_refresh_token(account, endpoint, rotates):
    endpoint.lifetime, endpoint.rotates = 0, rotates
    runs = [account.spawn() for _ in range(6)]
    assert {run.communicate()[0].strip() for run in runs} == set(endpoint.access_tokens)
    assert len(endpoint.requests) == len(endpoint.access_tokens) == 6


def test_a_signal_does_not_part_a_run_from_its_new_refresh_token(account, endpoint):
    run = account.spawn()
    endpoint.before_answer = lambda: run.send_signal(signal.SIGTERM)
    run.communicate()
    assert account.run("--renew") == endpoint.access_tokens[1]


def test_the_next_run_takes_up_what_a_crash_has_left(account, endpoint):
    old = account.file(".state").read_bytes()
    account.run()
    account.file(".state").rename(account.file(".new"))
    account.mta.write(account.file(".state"), old, 0o600)
    assert account.run("--renew") == endpoint.access_tokens[1]
    account.mta.write(account.file(".new"), '{"refresh_token": "to', 0o600)
    assert account.run("--renew") == endpoint.access_tokens[2]


def test_a_full_disk_spends_no_refresh_token(host, ca):
    with TokenEndpoint("127.0.0.1", 443, ca.issue("127.0.0.1").server_context()) as endpoint:
        host.sh("mkdir /run/small && mount -t tmpfs -o size=256k none /run/small")
        host.write("/run/small/ca", ca.certificate.read_text())
        host.write("/run/small/a", "token_url = https://127.0.0.1/\nca_file = ca\n" + "".join(
            f"{name} = {value}\n" for name, value in endpoint.client.items()), 0o600)
        host.run("ringtwice-token", "--import", "/run/small/a", input=endpoint.refresh_token)
        fill = "cat /dev/zero >>/run/small/fill || true"
        host.sh(fill)
        said = host.run("ringtwice-token", "/run/small/a", status=os.EX_TEMPFAIL).stdout
        assert "No space" in said and not endpoint.requests
        host.sh("rm /run/small/fill")
        endpoint.before_answer = lambda: host.sh(fill)
        for _ in range(2):
            host.run("ringtwice-token", "--renew", "/run/small/a")
            host.sh("rm /run/small/fill")


def test_client_credentials_need_no_refresh_token(account, endpoint):
    account.file(".state").unlink()
    assert "has no refresh token" in account.failure()
    account.configure(grant="client_credentials", scope="https://a.test/.default")
    assert account.run() == account.run() == endpoint.access_tokens[0]
    assert endpoint.requests == [{"grant_type": "client_credentials", **endpoint.client,
                                  "scope": "https://a.test/.default"}]


def test_a_bad_answer_is_explained_without_secrets_and_loses_nothing(account, endpoint):
    for endpoint.override, reason in [
            ((307, b""), "answers 307"), ((200, b"<html>"), "no usable access token"),
            ((200, {"access_token": "two\nlines"}), "no usable access token"),
            ((200, {"access_token": 7, "refresh_token": ""}), "no usable access token"),
            ((200, b" " * 70000), "more than 65536 bytes"),
            ((400, {"error": "no", "error_description": "Why.\r\nTrace"}), "answers 400: no: Why."),
            ((400, {"error": "no", "error_description": "first-refresh…"}), "answers 400: no"),
            ((400, {"error": endpoint.client["client_secret"]}), "answers 400")]:
        endpoint.requests.clear()
        said = account.failure()
        assert said.startswith("error: ") and said.endswith(reason) and len(endpoint.requests) == 1
    endpoint.override = None
    assert account.run() == endpoint.access_tokens[0]


def test_a_silent_server_is_given_up(account, endpoint):
    over = threading.Event()
    endpoint.before_answer = lambda: over.wait(PATIENCE)
    assert re.search("(?i)timed out|timeout", account.configure(timeout="1s").failure())
    over.set()


def test_no_secret_goes_to_a_server_that_is_not_verified(account, endpoint, ca, free_port):
    port = free_port()
    assert "certificate" in account.configure(ca_file=None).failure()
    with TokenEndpoint("127.0.0.1", port, ca.issue("other.test").server_context()) as other:
        account.configure(ca_file=ca.certificate, token_url=f"https://127.0.0.1:{port}/")
        assert "certificate" in account.failure()
    assert not endpoint.requests + other.requests


def test_mistakes_in_the_account_file_are_named(account):
    sound = dict(account.settings)
    for change, reason in [({"token_url": "http://127.0.0.1/"}, "must start with https://"),
                           ({"client_id": None}, "needs a line for client_id"),
                           ({"grant": "password"}, "grant must"),
                           ({"secrte": "x"}, "account:6: expected NAME"),
                           ({"mode": 0o644}, "chmod")]:
        account.settings = dict(sound)
        assert reason in account.configure(**change).run(status=os.EX_CONFIG)


def test_a_code_from_another_consent_is_not_used(account, endpoint):
    account.configure(authorize_url="https://login.test/", redirect_uri="http://localhost")
    account.run("--authorize", input="http://localhost/?code=x&state=y\n", status=os.EX_TEMPFAIL)
    assert not endpoint.requests


def xoauth2_server(context, heard):
    def script(line):
        play([GREETING, ehlo("STARTTLS"), ("STARTTLS", "220 go on")], line)
        line.start_tls(context)
        play([ehlo("AUTH XOAUTH2"), ("AUTH XOAUTH2", "334 ")], line)
        heard.append(base64.b64decode(line.read()).decode())
        play(["235 ok", *TRANSACTION], line)
        stall(line)
    return script


def test_the_log_says_why_there_is_no_token(account, endpoint, mta, dns, ca, far_end):
    def script(line):
        play([GREETING, ehlo("AUTH XOAUTH2")], line)
        stall(line)

    far_end(script)
    dns.host("relay.test", "127.0.0.2")
    endpoint.refresh_token = "another"
    mta.configure(smarthost="relay.test", login_unverified="yes",
                  login=f"relay.test me token {account.program} {account.path}").start()
    assert "invalid_grant: It has been revoked." in deferral(mta, send(mta))


def without_browser(language, block):
    """The account file is edited in place, so that it keeps its owner."""
    if name := re.match(r"# (/var/\S+)", block):
        return "sh", f"cat >{name[1]} <<'END'\n{block}END\n"
    return language, re.sub(r".*--authorize.*", "", block)


def authorize(host, endpoint, command):
    run = host.spawn(*command.split(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    url = next(line for line in run.stdout if line.startswith("https://"))
    run.communicate(endpoint.consent(url.strip()) + "\n", PATIENCE)
    assert run.returncode == 0


@pytest.mark.parametrize("title, secret", [
    ("Gmail", "CLIENT-SECRET"), ("Microsoft 365, as a user", None),
    ("Microsoft 365, as an application", "CLIENT-SECRET")])
def test_the_recipes_for_providers(host, dns, ca, far_end, title, secret):
    page = re.sub(r"\.com\b", ".test", read_page("providers.md"))
    steps = [step for name in ("The folder for accounts", title)
             for step in blocks(page.partition(f"## {name}\n")[2].partition("\n## ")[0])]
    text = "".join(block for _, block in steps)
    smarthost, = re.findall(r"smarthost = (\S+):587", text)
    token_host, = re.findall(r"token_url += https://([^/]+)", text)
    heard = []
    host.write("/etc/hosts", f"127.0.0.2 {smarthost}\n127.0.0.3 {token_host}\n")
    host.write("/etc/ssl/certs/ca-certificates.crt", ca.certificate.read_bytes())
    far_end(xoauth2_server(ca.issue(smarthost).server_context(), heard), port=587)
    with TokenEndpoint("127.0.0.3", 443, ca.issue(token_host).server_context(), "CLIENT-ID",
                       secret) as endpoint:
        carry_out(host, [without_browser(*step) for step in steps])
        for command in re.findall(r".*--authorize.*", text):
            authorize(host, endpoint, command)
            host.run(*command.replace("--authorize", "--renew").split())
        host.start().sendmail("ann@far.test", input=message(), user="alice")
        wait_for(lambda: host.log_lines("(delivered|deferred) to="))
    assert heard == [f"user=me@org.test\1auth=Bearer {endpoint.access_tokens[-1]}\1\1"]
    assert host.log_lines("delivered to=")
    assert endpoint.access_tokens[-1][:20] not in host.log()
