"""Mail that a host would take never waits for mail that it will not take, nor bounces for it."""
import time

import pytest

from admin import fields, flood
from harness import message, wait_for
from outbound import Accounts
from picky import DROP, STALL, Picky
from retrying import DAY, FAR, HOUR, MINUTE, SECOND, SENDER, Cron, Scene, faketime

THIRD = "127.0.0.4"
MANY = [f"127.0.1.{number}" for number in range(1, 13)]


@pytest.fixture
def cron(mta, dns, sink, far_end):
    mta.configure(retry="* * F,5d,10m\n")
    return Cron(mta, dns, sink, far_end)


@pytest.fixture
def scene(mta, dns, sink, far_end):
    """For a daemon, which retries nothing while the test lasts."""
    mta.configure(retry="* * F,5d,1h\n")
    return Scene(mta, dns, sink, far_end)


def picky(scene, address=FAR, **rules):
    server = Picky(**rules)
    server.far_end = scene.far_end(server, address)
    return server


def dislikes(reply):
    return lambda session: reply if session.subject.startswith("bad") else None


def why(mta, *arguments):
    return fields(mta.ringtwice("why", *arguments).stdout)


def people(count, name="user"):
    return [f"{name}{number:02}@far.test" for number in range(count)]


@pytest.mark.parametrize("reply", ["421 4.7.0 go away", DROP], ids=["421", "drop"])
@pytest.mark.parametrize("point", ["mail", "rcpt", "dot"])
def test_one_disliked_message_holds_up_no_other_for_as_long_as_it_lives(cron, point, reply):
    far = picky(cron, **{point: lambda session: reply if "bad" in session.sender else None})
    cron.send(0, "a@far.test", sender="bad@home.test")
    for at in 1, 10 * MINUTE + 1, 5 * DAY + 1, 5 * DAY + 2:
        cron.send(at, "b@far.test")
    assert (far.recipients, cron.bounced()) == (["b@far.test"] * 4, ["a@far.test"])


@pytest.mark.parametrize("pipelining", [False, True], ids=["step_by_step", "pipelined"])
@pytest.mark.parametrize("reply", ["421 go away", DROP, STALL], ids=["421", "drop", "timeout"])
def test_a_recipient_that_ends_the_connection_holds_up_no_other(cron, reply, pipelining):
    far = picky(cron, rcpt=lambda session: reply if session.asked == "bad@far.test" else None,
                pipelining=pipelining)
    cron.mta.configure(reply_timeout="3s" if reply is STALL else None)
    cron.send(0, "a@far.test", "bad@far.test", "c@far.test")
    assert far.recipients == ["a@far.test", "c@far.test"]
    assert cron.hints() == [f"recipient:bad@far.test:{SENDER}"]


def test_a_stalling_probe_does_not_hold_up_the_backlog(scene):
    mta = scene.mta.start()
    bad = mta.send("a@far.test", message("bad"))
    mta.wait_for_log(f"{bad}: deferred")
    mta.wait_for_log(f"{mta.send('b@far.test', message('good'))}: deferred")
    far = picky(scene, dot=dislikes(STALL))
    mta.ringtwice("flush", bad)
    wait_for(lambda: far.subjects == ["good"], "the good message")
    far.far_end.stop()


def test_a_policy_that_cannot_be_met_holds_back_only_mail_under_it(cron):
    far = cron.sink(FAR)
    cron.dns.domain("twin.test", FAR)
    cron.mta.configure(tls_policy="far.test required")
    cron.send(0, "a@far.test")
    cron.send(1, "b@twin.test", "c@far.test")
    cron.run(5 * DAY + 1)
    cron.send(5 * DAY + 2, "d@twin.test")
    assert far.recipients == ["b@twin.test", "d@twin.test"]
    assert cron.bounced() == ["a@far.test", "c@far.test"]


def test_a_certificate_for_one_name_does_not_hold_back_mail_for_another(cron, ca):
    far = cron.sink(FAR, tls=ca.issue("mx.twin.test", days=20 * 365).server_context())
    cron.dns.domain("twin.test", FAR)
    mta = cron.mta.configure(tls_policy=["far.test verified", "twin.test verified"],
                             tls_ca_file=ca.certificate)
    for to in "a@far.test", "b@twin.test":
        mta.sendmail("-odi", to)
    assert far.recipients == ["b@twin.test"]
    assert "for mail that needs this TLS or login" in why(mta, "far.test")["Host"][0]
    assert "no failure on record" in why(mta, "twin.test")["Host"][0]


@pytest.mark.filterwarnings("ignore:Requiring AUTH", "ignore:Session.login_data")
def test_a_wrong_password_holds_back_no_mail_that_needs_none(cron):
    far = cron.sink(FAR, authenticator=Accounts("right"), auth_require_tls=False)
    cron.mta.configure(route=f"routed.test {FAR}", login_unverified="yes",
                       login=f"{FAR} ann password {cron.mta.write('password', 'wrong', 0o600)}")
    cron.send(0, "a@routed.test")
    cron.send(1, "b@far.test")
    assert far.recipients == ["b@far.test"]


def test_a_smarthost_that_wants_a_login_we_lack_bounces_nothing(cron):
    picky(cron, mail=lambda session: "530 5.7.0 Authentication required")
    cron.mta.configure(route=f"far.test {FAR}")
    cron.send(0, "a@far.test")
    assert (cron.bounced(), len(cron.mta.queue())) == ([], 1)


def test_after_a_5xx_greeting_the_next_host_is_tried(cron):
    first, second = cron.far_end(["554 5.3.2 not here"], FAR), cron.sink(SECOND)
    cron.dns.mx("far.test", "backup.far.test", SECOND, preference=20)
    cron.send(0, "a@far.test")
    cron.send(1, "b@far.test")
    assert (first.connections, second.recipients) == (1, ["a@far.test", "b@far.test"])


def test_mail_fails_only_when_all_its_hosts_have_greeted_with_5xx(cron):
    first = cron.far_end(["554 5.3.2 not here"], FAR)
    cron.dns.mx("far.test", "backup.far.test", SECOND, preference=20)
    cron.send(0, "a@far.test")
    assert cron.bounced() == []
    cron.far_end(["554 5.7.1 nor here"], SECOND)
    cron.run(10 * MINUTE)
    assert [(each.recipient, each.status[0]) for each in cron.reports("failed")] == \
        [("a@far.test", "5")]
    far = cron.revive(first)
    cron.send(10 * MINUTE + 1, "b@far.test")
    assert far.recipients == ["b@far.test"]


@pytest.mark.parametrize("most", [1, 3])
@pytest.mark.parametrize("reply", ["554 too many connections", "421 too many connections"])
def test_a_limit_on_connections_is_no_failure(scene, reply, most):
    far = picky(scene, greeting=lambda session: reply if session.at_once > most else None)
    mta = scene.mta.configure(connection_idle="1m")
    for to in people(12):
        mta.sendmail("-odq", to)
    mta.start()
    flood(mta, 100)
    wait_for(lambda: len(far.taken) == 112, "all messages")
    assert 0 < far.refused_greetings < 25 and not mta.log_lines("deferred|failed")


@pytest.mark.parametrize("point, reply", [
    ("mail", "452 4.5.3 too many messages"), ("mail", "554 too many messages"),
    ("rcpt", "451 enough"), ("dot", "451 enough"), ("dot", "421 enough")])
def test_a_limit_on_messages_is_met_with_a_new_connection(scene, point, reply):
    far = picky(scene, **{point: lambda session: reply if session.mails > 3 else None})
    mta = scene.mta.configure(connection_idle="1m", host_connections=1).start()
    flood(mta, 20)
    wait_for(lambda: len(far.taken) == 20, "all messages")
    assert far.far_end.connections == 7 and not mta.log_lines("deferred|failed")


def test_a_limit_on_a_connection_that_strikes_in_mid_message_is_no_failure(scene):
    far = picky(scene, rcpt=lambda each: each.mails > 1 and each.recipients and "451 enough")
    mta = scene.mta.configure(connection_idle="1m").start()
    mta.wait_for_log(f"{mta.send('first@far.test')}: finished")
    mta.wait_for_log(f"{mta.send(people(3))}: finished")
    assert far.recipients == ["first@far.test", *people(3)] and not mta.log_lines("deferred")


@pytest.mark.parametrize("pipelining", [False, True], ids=["step_by_step", "pipelined"])
@pytest.mark.parametrize("reply", ["452 4.5.3 too many", "452 too many", "552 too many"])
def test_after_too_many_recipients_the_rest_follow_at_once(cron, reply, pipelining):
    far = picky(cron, rcpt=lambda session: reply if len(session.recipients) == 10 else None,
                pipelining=pipelining)
    cron.send(0, *people(60))
    assert (far.recipients, len(far.offered), cron.hints()) == (people(60), 6, [])


def test_a_full_mailbox_is_not_taken_for_too_many_recipients(cron):
    replies = {"b@far.test": "552 full", "c@far.test": "452 full"}
    far = picky(cron, rcpt=lambda session: replies.get(session.asked))
    cron.send(0, "a@far.test", *replies, "d@far.test")
    assert (far.recipients, cron.bounced()) == (["a@far.test", "d@far.test"], ["b@far.test"])
    assert cron.hints() == [f"recipient:c@far.test:{SENDER}"]


def test_those_that_a_host_took_before_it_hung_up_go_on_their_own(cron):
    far = picky(cron, rcpt=lambda session: "421 enough" if len(session.recipients) == 5 else None)
    cron.send(0, *people(30))
    assert len(far.taken) == 25
    cron.run(10 * MINUTE)
    assert far.recipients == people(30)


def test_a_try_sends_the_content_to_two_hosts_and_the_next_goes_on_to_others(cron):
    cron.dns.domain("many.test", *MANY)
    servers = [picky(cron, address, dot=lambda session: DROP) for address in MANY[:6]]

    def copies():
        return sorted(len(server.offered) for server in servers)

    cron.send(0, "a@many.test")
    cron.run(10 * MINUTE - 1)
    assert copies() == [0, 0, 0, 0, 1, 1]
    cron.run(10 * MINUTE)
    cron.run(20 * MINUTE)
    assert copies() == [1] * 6
    cron.run(30 * MINUTE)
    assert copies() == [1, 1, 1, 1, 2, 2]
    cron.run(5 * DAY)
    assert sum(copies()) == 10
    cron.run(5 * DAY + 1)
    assert cron.bounced() == ["a@many.test"]


@pytest.mark.filterwarnings("ignore:Requiring AUTH", "ignore:Session.login_data")
def test_a_wrong_password_goes_to_two_hosts_however_much_mail_waits(cron):
    accounts = Accounts("right")
    cron.dns.host("relay.test", *MANY)
    for address in MANY:
        cron.sink(address, authenticator=accounts, auth_require_tls=False)
    cron.mta.configure(route="far.test relay.test", login_unverified="yes",
                       login=f"relay.test ann password {cron.mta.write('password', 'no', 0o600)}")
    for to in people(5):
        cron.queue(0, to)
    assert cron.moments([0, 599, 600], lambda: len(accounts.attempts)) == [0, 0, 600, 600]
    cron.run(5 * DAY)
    assert (len(accounts.attempts), cron.bounced()) == (6, people(5))


def test_a_struggling_host_gets_untried_mail_first_and_senders_take_turns(scene):
    far = picky(scene, dot=dislikes("451 4.7.1 not now"))
    mta = scene.mta.configure(host_connections=1)
    for number in range(40):
        mta.sendmail("-odq", "-f", "bulk@home.test", "a@far.test", input=message(f"bad{number}"))
    mta.start().wait_for_log("mx.far.test .* is struggling")
    waiting = mta.wait_for_log("deferred to=.*takes turns", 30).split(": ")[1]
    explained = why(mta, waiting)
    assert "it is struggling" in explained["Host"][-1]
    mta.send("b@far.test", message("good"), "zoe@home.test")
    before = len(far.offered)
    wait_for(lambda: far.taken, "the good message")
    assert far.offered.index("good") <= before + 1
    assert len(set(far.offered)) == len(far.offered)
    assert not [key for key in scene.hints() if key.startswith("host:")]


def test_a_paced_recipient_keeps_its_turn_at_a_struggling_host(scene):
    """The message's other recipient has no pace to pass, and is always due."""
    asked = set()
    picky(scene, rcpt=lambda session: asked.add(session.asked), dot=lambda session: "451 not now")
    mta = scene.mta.configure(smarthost=FAR, pace="paced.test 100/s", host_connections=1,
                              retry="plain.test * F,1h,1s\n* * F,5d,1h\n").start()
    for to in people(3):
        mta.send(to)
    mta.wait_for_log("is struggling, and gets")
    mta.send(["a@plain.test", "b@paced.test", "c@plain.test"])
    wait_for(lambda: "b@paced.test" in asked, "the paced recipient's turn")


def test_a_struggling_host_is_sent_to_slowly_until_one_success(scene):
    far = picky(scene, mail=lambda session: "421 4.3.2 busy")
    mta = scene.mta.configure(host_connections=1).start()
    flood(mta, 50)
    mta.wait_for_log("deferred to=.*takes turns", 40)
    tried = len(mta.log_lines("deferred to=.*421"))
    far.rules.clear()
    mta.wait_for_log("delivered to=", 50 - tried - 1)
    assert 3 <= tried <= 9 and "struggling:" not in mta.ringtwice("hints").stdout


def test_a_struggling_host_gets_one_connection_and_pauses_that_double(scene):
    times = []
    picky(scene, mail=lambda session: times.append(time.monotonic()) or "421 4.3.2 busy")
    mta = scene.mta.configure(host_connections=10).start()
    for to in people(3):
        mta.wait_for_log(f"{mta.send(to)}: deferred")
    flood(mta, 10)
    wait_for(lambda: len(times) >= 5, "two turns")
    assert times[3] - times[2] > 0.9 and times[4] - times[3] > 1.9


def test_mail_goes_to_the_backup_while_the_best_host_struggles(scene):
    first, second = picky(scene, mail=lambda session: "452 4.3.1 disk full"), scene.sink(SECOND)
    scene.dns.mx("far.test", "backup.far.test", SECOND, preference=20)
    flood(scene.mta.configure(host_connections=2).start(), 100)
    second.wait(100)
    assert first.far_end.connections < 20


def test_a_queue_run_ends_though_a_host_struggles_and_the_next_goes_on(cron):
    far = picky(cron, dot=dislikes("451 4.7.1 not now"))
    cron.mta.configure(host_connections=1)
    for number in range(12):
        cron.queue(0, "a@far.test", subject=f"bad{number}")
    cron.run(0)
    assert len(far.offered) == 7
    far.rules.clear()
    cron.run(1)
    assert sorted(far.offered) == sorted(f"bad{number}" for number in range(12))


def test_greylisting_is_not_taken_for_struggling(cron):
    far = picky(cron, rcpt=lambda session: "450 4.2.0 greylisted")
    for to in people(12):
        cron.queue(0, to)
    cron.run(0)
    assert (far.far_end.connections, len(cron.hints())) == (12, 12)


def test_a_success_wakes_the_mail_that_the_recipients_hint_held_back(scene):
    far = scene.sink(FAR, replies={"RCPT": ["450 greylisted"]})
    mta = scene.mta.start()
    mta.wait_for_log(f"{mta.send('a@far.test')}: deferred")
    mta.send("a@far.test")
    far.wait(2)


def test_a_list_of_hosts_that_dns_left_incomplete_is_never_all(cron):
    cron.mta.configure(retry="* * F,1h,2h\n")
    cron.send(0, "old@far.test")
    cron.run(90 * MINUTE)
    cron.dns.add("mx-host=far.test,mx.lame.test,20", "server=/lame.test/#")
    cron.send(91 * MINUTE, "new@far.test")
    assert cron.bounced() == ["old@far.test"]
    backup = cron.sink(SECOND)
    cron.dns.host("mx.lame.test", SECOND)
    cron.run(92 * MINUTE)
    assert backup.recipients == ["new@far.test"]


def test_a_dead_hosts_new_address_is_tried_in_the_next_queue_run(cron):
    cron.dns.ttl(100)
    cron.dns.domain("moved.test", FAR)
    cron.send(0, "a@moved.test")
    new = cron.sink(SECOND)
    cron.dns.host("mx.moved.test", SECOND)
    assert cron.moments([99, 100], lambda: len(new.messages)) == [100]


@pytest.mark.parametrize("prompt", ["queue_run", "five_minutes"])
def test_the_daemon_finds_a_dead_hosts_new_address(scene, prompt):
    mta = scene.mta.configure(retry="* * F,5d,1d\n")
    mta.start(wrapper=faketime(mta, "+0 x300") if prompt == "five_minutes" else ())
    mta.wait_for_log(f"{mta.send('a@far.test')}: deferred")
    new = scene.sink(SECOND)
    scene.dns.host("mx.far.test", SECOND)
    if prompt == "queue_run":
        mta.sendmail("-q")
    new.wait()


def test_waiting_mail_costs_no_lookup_whenever_a_short_ttl_passes(scene):
    scene.dns.ttl(1)
    mta = scene.mta.configure(queue_warn="3s").start()
    mta.wait_for_log(f"{mta.send('a@far.test', sender=SENDER)}: warning for")
    assert scene.dns.queries().count(("MX", "far.test")) == 1


def test_a_failed_lookup_changes_nothing_for_mail_that_is_not_due(cron):
    cron.dns.domain("moved.test", FAR)
    cron.send(0, "a@moved.test")
    cron.dns.clear()
    cron.run(5 * MINUTE)
    assert not cron.mta.log_lines("failed to=")


def test_time_without_a_network_does_not_count_toward_a_hosts_cutoff(host, dns, sink):
    def sendmail(hours, *arguments):
        host.run(*faketime(host, f"+{hours}h"), "sendmail", *arguments, input=message())

    dns.domain("far.test", "192.0.2.1")  # the host's own network has no route to it
    host.configure(retry="* * F,1h,3h\n", queue_warn=0)
    for hours in 0, 4:
        sendmail(hours, "-odi", "a@far.test")
    sendmail(5, "-odi", "b@far.test")
    host.wait_for_log("Network is unreachable")
    host.sh("ip address add 192.0.2.1/32 dev lo")
    far = sink("192.0.2.1")
    sendmail(8, "-q")
    assert sorted(far.recipients) == ["a@far.test", "a@far.test", "b@far.test"]


def test_a_lack_of_source_ports_is_not_blamed_on_the_host(host, sink):
    def sendmail(hours, *arguments):
        host.run(*faketime(host, f"+{hours}h"), "sendmail", *arguments, input=message())

    far, reserve = sink(FAR), "echo $1 >/proc/sys/net/ipv4/ip_local_reserved_ports"
    host.configure(retry="* * F,1h,3h\n", queue_warn=0).sh(reserve, "1024-65535")
    sendmail(0, "-odi", f"a@[{FAR}]")
    sendmail(4, "-odi", f"b@[{FAR}]")
    host.wait_for_log("deferred to=<b@.*Cannot assign requested address")
    host.sh(reserve, "")
    sendmail(8, "-q")
    assert f"b@[{FAR}]" in far.recipients


def test_greylisting_after_the_dot_delays_a_backlog_by_one_retry(scene):
    far = picky(scene, dot=lambda session: "451 4.7.1 greylisted, try again later"
                if far.offered.count(session.subject) == 1 else None)
    mta = scene.mta.configure(retry="* * F,5d,5s\n").start()
    for number, to in enumerate(people(30)):
        mta.send(to, message(f"m{number}"), SENDER)
    wait_for(lambda: len(far.taken) >= 3, "the retries of the first three messages")


def test_a_recipient_behind_many_that_end_the_connection_is_reached_from_cron(cron):
    far = picky(cron, rcpt=lambda session: "421 4.7.0 go away" if "bad" in session.asked else None)
    cron.queue(0, *people(12, "bad"), "good@far.test")
    cron.run(0)
    assert far.recipients == ["good@far.test"]


@pytest.mark.parametrize("reply", ["421 4.3.2 busy", "451 4.3.0 lookup failure", DROP],
                         ids=["421", "451", "drop"])
def test_a_recipient_that_two_addresses_put_off_reaches_the_backup(cron, reply):
    cron.dns.host("mx.far.test", SECOND)
    cron.dns.mx("far.test", "backup.far.test", THIRD, preference=20)
    for address in FAR, SECOND:
        picky(cron, address, rcpt=lambda session: reply)
    backup = picky(cron, THIRD)
    cron.queue(0, "a@far.test")
    for at in 0, HOUR, 2 * HOUR, DAY, 5 * DAY + 1:
        cron.run(at)
    assert (backup.recipients, cron.bounced()) == (["a@far.test"], [])


def test_a_dead_host_does_not_use_up_a_recipients_second_host(cron):
    cron.dns.mx("far.test", "second.far.test", SECOND, preference=20)
    cron.dns.mx("far.test", "third.far.test", THIRD, preference=30)
    picky(cron, SECOND, rcpt=lambda session: "421 4.3.2 busy")
    third = picky(cron, THIRD)
    cron.queue(0, "a@far.test")
    for at in 0, HOUR, DAY, 5 * DAY + 1:
        cron.run(at)
    assert (third.recipients, cron.bounced()) == (["a@far.test"], [])


def test_a_due_host_is_tried_before_its_old_5xx_greeting_bounces_mail(cron):
    cron.dns.mx("far.test", "backup.far.test", SECOND, preference=20)
    backup = picky(cron, SECOND, greeting=lambda session: "554 no service")
    cron.queue(0, "a@far.test")
    cron.run(1)
    backup.rules.clear()
    picky(cron, greeting=lambda session: "554 no service")
    cron.run(6 * HOUR)
    assert (backup.recipients, cron.bounced()) == (["a@far.test"], [])


@pytest.mark.filterwarnings("ignore:Requiring AUTH", "ignore:Session.login_data")
def test_new_mail_is_tried_once_the_password_is_corrected(scene):
    scene.dns.host("relay.test", SECOND)
    scene.sink(SECOND, authenticator=Accounts("right"), auth_require_tls=False)
    login = f"relay.test ann password {scene.mta.write('password', 'wrong', 0o600)}"
    mta = scene.mta.configure(smarthost="relay.test", login_unverified="yes", login=login).start()
    mta.wait_for_log(f"{mta.send('a@far.test')}: deferred")
    mta.write("password", "right", 0o600)
    mta.reload()
    assert "delivered" in mta.wait_for_log(f"{mta.send('b@far.test')}: \\w+ to=")


@pytest.mark.parametrize("reply", ["552 too many recipients", "552 5.5.3 too many recipients"])
def test_a_limit_on_the_recipients_of_a_connection_is_no_failure(cron, reply):
    def rcpt(session):
        session.total = getattr(session, "total", 0) + 1
        return reply if session.total > 10 else None

    far = picky(cron, rcpt=rcpt)
    cron.mta.configure(connection_idle=None)
    cron.send(0, *people(25))
    assert (cron.bounced(), far.recipients) == ([], people(25))


def test_a_greeting_refused_for_our_own_idle_connection_bounces_nothing(scene):
    picky(scene, greeting=lambda session: "554 too many connections"
          if session.at_once > 1 else None)
    scene.dns.domain("twin.test", FAR)
    mta = scene.mta.configure(connection_idle="30s", tls_policy="twin.test none").start()
    mta.wait_for_log(f"{mta.send('a@far.test', sender=SENDER)}: delivered")
    since = time.monotonic()  # the age of the idle connection is the input here
    wait_for(lambda: time.monotonic() > since + 6, "the greeting to be no longer recent")
    id = mta.send("b@twin.test", sender=SENDER)
    assert "delivered" in mta.wait_for_log(f"{id}: \\w+ to=")


def test_a_greeting_refused_just_after_a_failed_handshake_bounces_nothing(scene):
    def server(line):
        if far.connections == 1:
            line.send("220 far.test")
            line.expect("EHLO")
            line.send("250-far.test", "250 STARTTLS")
            line.expect("STARTTLS")
            line.send("220 go on", "")
        elif far.connections == 2:  # it has not yet noticed the close
            line.send("554 too many connections")
        else:
            Picky()(line)

    far = scene.far_end(server, FAR)
    mta = scene.mta.start()
    assert "delivered" in mta.wait_for_log(f"{mta.send('a@far.test', sender=SENDER)}: \\w+ to=")


@pytest.mark.parametrize("last_words", [["421 4.3.0 broken mailbox"], []], ids=["421", "drop"])
def test_a_mailbox_that_ends_an_lmtp_session_holds_up_no_other(cron, last_words):
    def server(line):
        line.send("220 far.test")
        recipients = []
        for command in iter(line.read, "DATA"):
            recipients += [command] * command.startswith("RCPT")
            line.send("250 ok")
        line.send("354 go on")
        line.read_data()
        for recipient in recipients:
            if "bad" in recipient:
                return line.send(*last_words)
            line.send("250 ok")

    cron.mta.configure(route=f"far.test {FAR}:{cron.far_end(server, FAR).port} lmtp")
    cron.queue(0, "a@far.test", "bad@far.test", "c@far.test")
    for at in 0, HOUR, DAY, 5 * DAY + 1:
        cron.run(at)
    assert cron.bounced() == ["bad@far.test"]
