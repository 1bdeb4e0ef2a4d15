"""Servers that share their hints through Debian's redis-server."""
import re
import select
import signal
import smtplib
import socket
import threading
import time

import pytest

from admin import fields
from harness import PATIENCE, message, unpack, wait_for
from inbound import start_peer
from picky import Picky
from retrying import faketime
from test_listener_proxy import haproxy, start_haproxy  # noqa: F401
from test_sender_smarthost import laptop, provider, submit  # noqa: F401

HOURLY = "* * F,5d,1h\n"
HEARSAY = "deferred .* the fleet's last try of .* has failed"
REFUSAL = "421 4.7.0 not from your address"
SHORTAGE = "it waits for connections that other servers hold"
CONNECTIONS = "ringtwice:connections:far.test"


@pytest.fixture(scope="module")
def packages():
    return unpack("redis-server", "redis-tools")


class Redis:
    def __init__(self, packages, owner, port):
        self.packages, self.owner, self.port = packages, owner, port
        self.url = f"redis://127.0.0.1:{port}"
        self.socket = owner.folder / "redis.sock"

    def start(self, *options):
        self.process = start_peer(
            self.owner, self.packages, "usr/bin/redis-server", "--bind", "127.0.0.1", "--port",
            self.port, "--unixsocket", self.socket, "--save", "", *options, ready=self.port)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __call__(self, *words):
        """Runs a command whose reply is one line, and returns that."""
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as line:
            line.sendall("".join([f"*{len(words)}\r\n", *(f"${len(str(word))}\r\n{word}\r\n"
                                                          for word in words)]).encode())
            reply = line.makefile().readline().strip()
        assert not reply.startswith("-"), reply
        return reply[1:]


@pytest.fixture
def redis(packages, new_mta, free_port):
    return Redis(packages, new_mta(), free_port()).start()


@pytest.fixture
def relay(new_mta, redis, smtp_port):
    """relay(NAME=VALUE, ...) makes a server whose smarthost is 127.0.0.2, not yet started."""
    return lambda **settings: new_mta(**{
        "smarthost": f"127.0.0.2:{smtp_port}", "shared_hints": f"{redis.url} timeout=1m",
        "retry": HOURLY, **settings})


def join(server, **options):
    server.start(**options).wait_for_log("shared_hints: connected")
    return server


def host_key(port):
    return f"ringtwice:host:smtp:127.0.0.2:{port}"


def hang_up(line):
    pass


def test_a_dead_host_gets_one_probe_and_all_follow_when_it_is_back(relay, far_end, sink):
    dead = far_end(hang_up)
    ahead = relay()
    servers = [join(relay()), join(relay()), join(ahead, wrapper=faketime(ahead, "+3d"))]
    for n, server in enumerate(servers):
        server.send(f"{n}@far.test")
    for server in servers:
        server.wait_for_log("deferred to=")
    told = [each for each in servers if each.log_lines(HEARSAY)]
    assert len(told) == 2
    assert "the fleet's last try" in told[0].mailq()
    told[0].reload()

    cron = relay()
    cron.sendmail("-odq", "cron@far.test")
    cron.sendmail("-q")
    assert cron.log_lines(HEARSAY)
    assert dead.connections == 1
    for server in told[0], cron:
        why = fields(server.ringtwice("why", "far.test").stdout)
        assert "another server of the fleet has failed" in why["Host"][0]
        assert re.match(r"in (5\dm|1h).*another server", why["Next try"][0]), why

    dead.stop()
    far = sink()
    next(each for each in servers if each not in told).ringtwice("flush")
    far.wait(3)
    cron.sendmail("-q")
    assert sorted(far.recipients) == ["0@far.test", "1@far.test", "2@far.test", "cron@far.test"]


def test_what_a_run_from_cron_learns_is_shared(relay, far_end):
    dead = far_end(hang_up)
    for server in relay(), relay():
        server.sendmail("-odq", "a@far.test")
        server.sendmail("-q")
    assert server.log_lines(HEARSAY)
    assert dead.connections == 1


def test_the_servers_take_turns_to_probe(relay, far_end):
    probes = []
    far_end(lambda line: probes.append(time.monotonic()))
    servers = [join(relay(retry="* * F,5d,2s\n")) for _ in range(2)]
    for server in servers:
        server.send("a@far.test")
    for server in servers:
        server.wait_for_log("deferred .* ended while")
    wait_for(lambda: len(probes) >= 3, "three probes")
    assert min(later - earlier for earlier, later in zip(probes, probes[1:])) > 1


@pytest.mark.parametrize("settings", [{"retry": "* * F,3s,1h\n"}, {"queue_return": "3s"},
                                      {"retry": "* *\n"}], ids=["cutoff", "return", "no_retry"])
def test_nothing_is_bounced_on_the_word_of_another(relay, redis, sink, settings):
    far = sink()
    server = join(relay(**settings))
    redis("SET", host_key(far.port), "dead 1", "PX", 3600_000)
    server.send("a@far.test")
    assert far.wait()[0].recipients == ["a@far.test"]
    assert not server.log_lines("failed to=")


def test_mail_goes_to_the_next_host_when_the_best_is_called_dead(relay, redis, sink):
    best, other = sink(), sink("127.0.0.3")
    server = join(relay(fallback_relay=f"127.0.0.3:{other.port}", smarthost=None))
    redis("SET", host_key(best.port), "dead 1", "PX", 3600_000)
    server.send("a@[127.0.0.2]")
    assert other.wait()[0].recipients == ["a@[127.0.0.2]"]
    assert best.connections == 0


def test_a_retry_goes_back_to_the_others_when_the_untried_host_is_called_dead(
        relay, redis, dns, far_end, smtp_port):
    far = Picky(dot=lambda session: "451 later" if len(far.offered) <= 2 else None)
    for n in 2, 3, 4:
        dns.mx("far.test", f"mx{n}.far.test", f"127.0.0.{n}", preference=5 - n)
        far_end(far, f"127.0.0.{n}")
    redis("SET", host_key(smtp_port), "dead 1", "PX", 3600_000)
    server = relay(smarthost=None)
    server.sendmail("-odq", "a@far.test")
    server.sendmail("-q")
    assert len(far.offered) == 2
    server.run(*faketime(server, "+2h"), *server.command("sendmail", "-q"))
    assert far.recipients == ["a@far.test"]


@pytest.mark.parametrize("script", [[REFUSAL], ["220 far.test", ("EHLO", REFUSAL)]],
                         ids=["greeting", "hello"])
def test_a_host_that_turns_one_server_away_is_not_dead_for_the_others(relay, far_end, script):
    far = far_end(script)
    for server in join(relay()), join(relay()):
        server.send("a@far.test")
        server.wait_for_log("deferred .* not from your address")
    assert far.connections == 2


def test_the_probe_of_a_killed_server_passes_to_another(relay, redis, far_end):
    over, far, scripts = threading.Event(), Picky(), [lambda line: over.wait(5 * PATIENCE)]
    silent = far_end(lambda line: (scripts.pop() if scripts else far)(line))
    first, second = join(relay()), join(relay())
    first.send("first@far.test")
    wait_for(lambda: silent.connections, "the probe")
    second.send("second@far.test")
    left = [int(redis("PTTL", host_key(silent.port)))]
    wait_for(lambda: left.append(int(redis("PTTL", host_key(silent.port)))) or left[-1] > left[-2],
             "the probe to be claimed again")
    assert silent.connections == 1
    first.kill()
    over.set()
    wait_for(lambda: far.recipients == ["second@far.test"], "the second server's probe")


def test_nonsense_in_redis_holds_nothing_back(relay, redis, sink, free_port):
    cases = [["SET", "dead 1"], ["SET", "probe 1"], ["SET", "dead 1", "EX", 10**8],
             ["SET", "probe 1", "EX", 3600], ["SET", "\0%s dead", "EX", 3600], ["LPUSH", "dead 1"],
             ["HSET", "dead", "1"]]
    sinks = [sink(port=free_port()) for _ in cases]
    server = join(relay(route=[f"{n}.test 127.0.0.2:{far.port}" for n, far in enumerate(sinks)]))
    for n, (far, (verb, *values)) in enumerate(zip(sinks, cases)):
        redis(verb, host_key(far.port), *values)
        server.send(f"a@{n}.test")
        far.wait()
    assert not server.log_lines("alone|deferred")


@pytest.mark.parametrize("reply, reason", [
    (b"220 mail.test ESMTP\r\n", "makes no sense"), (b"*2000000000\r\n", "makes no sense"),
    (b":1\r\n", "makes no sense"), (b"+OK\r\n+-1 x\r\n", "makes no sense"),
    (b"$2000000000\r\n" + bytes(2 << 20), "makes no sense"),
    (b"-LOADING \x1b[2J\r\n", r"it says: LOADING \\x1[bB]")],
    ids=["smtp", "array", "number", "text", "endless", "error"])
def test_a_server_that_talks_nonsense_is_done_without(mta, far, far_end, free_port, reply, reason):
    def talk(line):
        line.socket.sendall(reply)
        while line.socket.recv(65536):
            pass

    port = far_end(talk, "127.0.0.1", free_port()).port
    mta.configure(shared_hints=f"redis://127.0.0.1:{port} timeout=1m").start().send("a@far.test")
    far.wait()
    mta.wait_for_log(f"{reason}.*; carrying on alone")


def test_mail_does_not_wait_for_a_redis_that_hangs(relay, redis, sink):
    far = sink()
    server = join(relay(shared_hints=redis.url))
    redis.process.send_signal(signal.SIGSTOP)
    server.send("daemon@far.test")
    far.wait()
    server.wait_for_log("in time; carrying on alone")
    assert "alone, without redis://" in server.ringtwice("status").stdout
    assert "ringtwice_shared_hints_up 0\n" in server.ringtwice("metrics").stdout
    cron = relay(shared_hints=redis.url)
    cron.sendmail("-odq", "cron@far.test")
    cron.sendmail("-q")
    assert far.recipients == ["daemon@far.test", "cron@far.test"]
    redis.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "ringtwice_shared_hints_up 1\n" in server.ringtwice("metrics").stdout)


def test_mail_that_waits_on_the_fleets_word_is_tried_when_redis_goes(relay, redis, sink):
    far = sink()
    server = join(relay())
    redis("SET", host_key(far.port), "dead 1", "PX", 3600_000)
    server.send("a@far.test")
    server.wait_for_log(HEARSAY)
    redis.kill()
    far.wait()


def has_hiredis(server):
    return any("hiredis" in open(f"/proc/{pid}/maps").read() for pid in server.children())


def test_passwords_sockets_and_reloads(relay, redis):
    redis("ACL", "SETUSER", "mail", "on", ">for mail", "~ringtwice:*", "+@read", "+@write",
          "+@scripting", "+time", "+select")
    redis("CONFIG", "SET", "requirepass", "s3cret")
    server = relay(shared_hints=None).start()
    assert not has_hiredis(server)
    assert "Fleet" not in server.ringtwice("status").stdout

    secret = server.write("secret", "wrong\n", 0o600)
    server.configure(shared_hints=f"{redis.socket} password=secret timeout=1m").reload()
    server.wait_for_log("WRONGPASS.*carrying on alone")
    assert "WRONGPASS" in server.ringtwice("check", status=None).stderr
    server.write("secret", "s3cret\r\n", 0o600)
    server.wait_for_log(f"connected to {redis.socket}")
    assert has_hiredis(server)
    assert "shared_hints" not in server.ringtwice("check", status=None).stderr
    assert f"sharing hints through {redis.socket}" in server.ringtwice("status").stdout

    server.write("secret", "for mail", 0o600)
    url = f"redis://localhost:{redis.port}/3"
    server.configure(shared_hints=f"{url} user=mail password={secret} timeout=1m").reload()
    server.wait_for_log(f"connected to {url}")
    server.configure(shared_hints=None).reload()
    assert "s3cret" not in server.log()


def test_mistakes_in_the_setting_are_named(mta):
    for value, words in [("127.0.0.1:6379", "expected redis://"), ("redis://", "expected"),
                         ("redis://:pw@a.test", "belongs in a file"), ("rediss://a.test", "TLS"),
                         ("redis://a.test:0", "port"), ("redis://a.test/x", "database"),
                         ("/s user=a", "needs password"), ("/s timeout=0", "from 1s"),
                         ("/s password=", "expected"), ("/" + "s" * 200, "too long")]:
        errors = mta.configure(shared_hints=value).ringtwice("config", status=78).stderr
        assert "shared_hints" in errors and words in errors, value


def test_three_servers_behind_haproxy_keep_one_limit_as_each_part_is_killed(
        haproxy, relay, redis, sink, free_port, new_mta):  # noqa: F811
    far = sink()
    servers = [join(relay(pace=[f"{name}.test 4/h" for name in "abcde"])) for _ in range(3)]
    front = free_port()

    def start_balancer():
        owner = new_mta()
        start_haproxy(owner, haproxy, front, *(each.port for each in servers))
        return owner

    def arrived(domain):
        return sum(each.endswith(domain) for each in far.recipients)

    def send(domain, count, *, leave):
        """Each message must either arrive, or be put off by a server."""
        for n in range(count):
            with smtplib.SMTP("127.0.0.1", front, "client.test", PATIENCE) as client:
                client.sendmail("sender@client.test", f"{n}@{domain}", "Subject: test\r\n\r\n")
        wait_for(lambda: arrived(domain) >= leave, f"{leave} messages for {domain}")
        for server in filter(lambda each: each.process, servers):
            server.sendmail("-q")
        assert arrived(domain) == leave

    balancer = start_balancer()
    send("a.test", 9, leave=4)

    balancer.close()
    start_balancer()
    send("b.test", 6, leave=4)

    servers[0].kill()
    send("c.test", 6, leave=4)
    servers[0].start().wait_for_log("shared_hints: connected", 2)
    assert len(far.recipients) == 12

    redis.kill()
    for server in servers:
        server.wait_for_log("carrying on alone")
    send("d.test", 15, leave=12)
    wait_for(lambda: (arrived("a.test"), arrived("b.test"), arrived("c.test")) == (9, 6, 6))

    earlier = [len(each.log_lines("shared_hints: connected")) for each in servers]
    redis.start()
    for server, count in zip(servers, earlier):
        server.wait_for_log("shared_hints: connected", count + 1)
    send("e.test", 9, leave=4)
    assert len(set(far.recipients)) == len(far.recipients)
    assert not any(each.log_lines("failed to=") for each in servers)


def test_a_connection_that_breaks_for_a_moment_lifts_no_limit(relay, redis, sink):
    far = sink()
    first, second = (join(relay(pace="far.test 1/d")) for _ in range(2))
    first.wait_for_log(f"{first.send('a@far.test')}: finished")
    id = second.send("b@far.test")
    wait_for(lambda: "fleet has used it up" in second.ringtwice("why", id).stdout, "the refusal")
    start = time.monotonic()
    redis("CLIENT", "KILL", "TYPE", "normal")
    second.wait_for_log("shared_hints: connected", 2)
    was_a_moment = time.monotonic() - start < 10  # a busy machine can make it a real outage
    second.sendmail("-q")
    assert far.recipients == ["a@far.test"] or not was_a_moment


def test_a_limit_for_a_second_holds_for_the_fleet(relay, sink):
    far = sink()
    servers = [join(relay(pace="far.test 10/s")) for _ in range(3)]
    start = time.monotonic()
    for server in servers:
        for n in range(11):
            server.send(f"{n}@far.test")
    far.wait(33)
    assert time.monotonic() - start > 3


def test_runs_from_cron_share_a_daily_limit_despite_nonsense(relay, redis, sink):
    far = sink()
    redis("SET", "ringtwice:pace:a.test", "1")
    redis("HSET", "ringtwice:pace:b.test", "x", 9, "86400000:99999999999999", 9, "86400000:1", "x")
    for server in (relay(pace=["a.test 3/d", "b.test 3/d"]) for _ in range(2)):
        for address in "1@a.test", "2@a.test", "1@b.test", "2@b.test":
            server.sendmail("-odq", address)
        server.sendmail("-q")
        assert not server.log_lines("alone")
    assert sorted(each[2] for each in far.recipients) == list("aaabbb")
    assert redis("HEXISTS", "ringtwice:pace:b.test", "x") == "0"
    why = fields(server.ringtwice("why", server.queue()[0]).stdout)
    assert "(1 used); the fleet has used it up" in why["Pace"][0]
    assert re.search("has room in (23h|1d)", why["Next try"][0]), why


def test_a_newsletter_leaves_room_for_other_mail_in_the_whole_fleet(relay, sink):
    far = sink()
    for server in (relay(pace="far.test 10/d") for _ in range(2)):
        for n in range(6):
            server.sendmail("-odq", f"{n}@far.test", input=message(Precedence="bulk"))
        server.sendmail("-q")
    assert len(far.recipients) == 9
    server.sendmail("-odq", "reset@far.test")
    server.sendmail("-q")
    assert far.recipients[9:] == ["reset@far.test"]


def test_accounts_keep_their_limits_and_failures_apart(laptop, provider, relay):  # noqa: F811
    settings = {key: laptop.settings[key] for key in ("sender_smarthost", "tls_ca_file", "login")}
    first, second = (join(relay(pace="relay.test 2/d", **settings)) for _ in range(2))
    provider.passwords["work"] = "new"
    first.wait_for_log(f"{submit(first, 'ann@work.test')}: deferred .* refused our login")
    provider.passwords["work"] = "work"
    for server, sender in [(second, "ann@work.test"), (first, "a@home.test"),
                           (second, "b@home.test")]:
        server.wait_for_log(f"{submit(server, sender)}: finished")
    id = submit(first, "c@home.test")
    wait_for(lambda: "fleet has used it up" in first.ringtwice("why", id).stdout, "the refusal")
    assert [login for _, login in provider.senders(3)] == ["work", "home", "home"]


def test_mail_is_not_returned_because_others_have_used_up_a_pace(relay, sink):
    far = sink()
    for count in 1, 2:
        server = join(relay(pace="far.test 1/d", queue_return="3s"))
        server.send("a@far.test")
        assert far.wait(count)[-1].recipients == ["a@far.test"]


class Counting(Picky):
    """Knows the most connections that were open at once. It keeps back its reply to each message
    for `delay` seconds, or until `go` is set."""

    def __init__(self, delay=5 * PATIENCE):
        def linger(session):
            self.go.wait(delay)

        super().__init__(dot=linger)
        self.go, self.most, self._sockets = threading.Event(), 0, []

    def __call__(self, line):
        with self._lock:
            self._sockets.append(line.socket)
            # The kernel knows that a client has hung up, before the thread that serves it does.
            hang_ups = select.poll()
            for each in self._sockets:
                hang_ups.register(each, select.POLLRDHUP)
            self.most = max(self.most, len(self._sockets) - len(hang_ups.poll(0)))
        try:
            super().__call__(line)
        finally:
            with self._lock:
                self._sockets.remove(line.socket)


def many(name, count):
    return [f"{name}{n}@far.test" for n in range(count)]


def wait_for_shortage(server):
    wait_for(lambda: SHORTAGE in server.ringtwice("status").stdout, "a refused connection")


def test_the_fleet_keeps_one_limit_on_connections(relay, redis, far_end, sink):
    far, other = Counting(), sink("127.0.0.3")
    far_end(far)
    settings = {"pace": "far.test connections=2 recipients=1", "connection_idle": "1h",
                "route": f"other.test 127.0.0.3:{other.port}"}
    first, second, third = (join(relay(**settings)) for _ in range(3))
    first.send(many("a", 6))
    wait_for(lambda: len(far.offered) == 2, "both connections to be in use")
    second.send(many("b", 6))
    id = third.send(many("c", 6))
    wait_for_shortage(second)
    wait_for_shortage(third)
    why = fields(third.ringtwice("why", id).stdout)
    assert SHORTAGE in why["Pace"][0] and why["Next try"][0] == "at its turn under the pace"
    assert 0 < int(redis("PTTL", CONNECTIONS)) <= 6000
    third.send("a@other.test")
    other.wait()

    far.go.set()
    cron = relay(**settings)
    cron.sendmail("-odq", *many("d", 6))
    cron.sendmail("-q")
    assert not cron.queue()
    wait_for(lambda: len(far.taken) == 24, "all messages")
    assert far.most == 2 and len(set(far.recipients)) == 24
    for server in first, second, third:
        wait_for(lambda: SHORTAGE not in server.ringtwice("status").stdout, "the wait to end")
        assert not server.log_lines("deferred|failed|alone")
        server.stop()
    assert redis("EXISTS", CONNECTIONS) == "0"


def test_servers_take_turns_at_a_connection(relay, far_end):
    far = Counting(delay=1)
    far_end(far)
    servers = [join(relay(pace="far.test connections=1 recipients=1")) for _ in range(3)]
    for name, server in zip("ab", servers):
        server.send(many(name, 90))
    wait_for(lambda: {each[0] for each in far.recipients} == {"a", "b"}, "a turn for each backlog")
    servers[2].send("reset@far.test")
    wait_for(lambda: "reset@far.test" in far.recipients, "the password reset")
    assert len(far.taken) < 90 and far.most == 1
    far.go.set()


@pytest.mark.parametrize("others", [[], ["relay.test connections=9"]], ids=["one", "two_paces"])
def test_an_idle_connection_makes_way_for_another_server(relay, dns, far_end, smtp_port, others):
    far = Counting(delay=0)
    far_end(far)
    dns.add("host-record=relay.test,127.0.0.2")
    first, second = (join(relay(pace=["far.test connections=1", *others], connection_idle="1h",
                                smarthost=f"relay.test:{smtp_port}")) for _ in range(2))
    for server in first, second, first:
        server.wait_for_log(f"{server.send('a@far.test')}: finished")
    assert (len(far.taken), far.most) == (3, 1)


def test_two_servers_do_not_each_keep_a_lease_that_the_other_needs(relay, redis, dns, far_end):
    """Each one's mail is under both paces, for its domain and for its MX."""
    far = Counting(delay=0)
    far_end(far)
    dns.add("mx-host=x.test,y.test", "host-record=x.test,127.0.0.2",
            "mx-host=y.test,x.test", "host-record=y.test,127.0.0.2")
    settings = {"smarthost": None, "pace": ["x.test connections=1", "y.test connections=1"]}
    servers = {name: join(relay(**settings)) for name in ("x.test", "y.test")}
    redis.process.send_signal(signal.SIGSTOP)  # so that both ask at the same moment
    for name, server in servers.items():
        server.send(f"a@{name}")
    for server in servers.values():
        wait_for(lambda: "1 recipient waiting" in server.ringtwice("status").stdout, "its claim")
    redis.process.send_signal(signal.SIGCONT)
    wait_for(lambda: len(far.taken) == 2, "both messages")
    assert far.most == 1


def test_connections_pass_on_when_their_holder_or_redis_is_killed(relay, redis, far_end):
    far = Counting()
    far_end(far)
    first, second, third = (join(relay(pace="far.test connections=1 recipients=1"))
                            for _ in range(3))
    first.send("a@far.test")
    wait_for(lambda: far.offered, "the first server's connection")
    second.send("b@far.test")
    wait_for_shortage(second)
    first.kill()
    wait_for(lambda: len(far.offered) == 2, "the second server's connection")
    third.send(many("c", 3))
    wait_for_shortage(third)
    assert far.most == 1

    redis.kill()
    wait_for(lambda: len(far.offered) == 3, "the third server to go on alone")
    wait_for(lambda: SHORTAGE not in third.ringtwice("status").stdout, "the wait to end")
    redis.start()
    wait_for(lambda: redis("HLEN", CONNECTIONS) == "2", "the open connections to be counted again")
    far.go.set()
    wait_for(lambda: {"b@far.test", *many("c", 3)} <= set(far.recipients), "all messages")
    assert far.most == 2


def test_a_server_that_keeps_the_connections_stops_no_run_and_bounces_nothing(relay, far_end):
    far, rest = Counting(), Picky()
    scripts = [far]
    far_end(lambda line: (scripts.pop() if scripts else rest)(line))
    pace = "far.test connections=1 recipients=1"
    join(relay(pace=pace)).send("holder@far.test")
    wait_for(lambda: far.offered, "the holder's connection")

    cron = relay(pace=pace)
    cron.sendmail("-odq", "cron@far.test")
    hurry = [word for word in faketime(cron, "+0 x10") if "DONT_FAKE_MONOTONIC" not in word]
    cron.run(*hurry, *cron.command("sendmail", "-q"))
    assert len(cron.queue()) == 1 and not rest.offered

    server = join(relay(pace=pace, queue_return="2s"))
    server.wait_for_log(f"{server.send(many('a', 3))}: finished")
    assert rest.recipients == many("a", 3)
    far.go.set()


def test_nonsense_in_redis_takes_no_connection(relay, redis, sink):
    far, now = sink(), int(time.time() * 1000)
    redis("SET", "ringtwice:connections:a.test", "1")
    redis("HSET", "ringtwice:connections:b.test", "1", "x", "2", f"1 1 1 {now + 10**7}",
          "3", f"1 1 1 {now - 1}", "4", f"-1 1e9 1 {now + 5000}")
    server = relay(pace=["a.test connections=1", "b.test connections=1"])
    server.sendmail("-odq", "a@a.test", "a@b.test")
    server.sendmail("-q")
    assert len(far.recipients) == 2 and not server.log_lines("alone")
    assert redis("EXISTS", "ringtwice:connections:a.test", "ringtwice:connections:b.test") == "0"
