"""Mail keeps to its paces, and waiting for one is no failure."""
import itertools
import json
import re
import time

import pytest

from admin import fields, flood
from harness import message, wait_for
from picky import Picky
from retrying import DAY, FAR, HOUR, SECOND, Cron, Scene, faketime
from test_fleet import host_key, packages, redis, relay  # noqa: F401
from test_sender_smarthost import laptop, provider, submit  # noqa: F401


@pytest.fixture
def scene(mta, dns, sink, far_end):
    mta.configure(retry="* * F,5d,1h\n")
    return Scene(mta, dns, sink, far_end)


def picky(scene, **rules):
    server = Picky(**rules)
    server.far_end = scene.far_end(server, FAR)
    return server


def test_a_daily_limit_is_shared_by_an_mx_and_survives_a_restart(scene):
    scene.dns.add("mx-host=twin.test,mx.far.test,10")
    far = picky(scene)
    mta = scene.mta.configure(pace="*.far.test 3/d").start()
    for to in "a@far.test", "b@twin.test", "c@far.test":
        mta.wait_for_log(f"{mta.send(to)}: finished")
    mta.wait_for_log(f"{mta.send('d@twin.test')}: paced")
    mta.restart().wait_for_log(": paced", 2)
    mta.ringtwice("flush")
    mta.wait_for_log(f"{mta.send('other@home.test')}: finished")
    assert len(far.taken) == 3 and not scene.hints()
    shown = "*.far.test: 3/d (3 used); 1 recipient waiting"
    wait_for(lambda: shown in mta.ringtwice("status").stdout, "the flushed message to wait again")
    why = fields(mta.ringtwice("why", "twin.test").stdout)
    assert why["Pace"] == [shown] and "under the pace, which has room" in why["Next try"][0]
    assert "(Deferred: it waits for its pace)" in mta.mailq()
    assert 'pace_used_messages{pace="*.far.test",per="d"} 3\n' in mta.ringtwice("metrics").stdout
    mta.configure(pace="*.far.test 4/d").reload()
    wait_for(lambda: len(far.taken) == 4, "the last message")


def test_a_daily_limit_holds_from_cron_and_only_queue_return_ends_the_wait(mta, dns, sink, far_end):
    mta.configure(retry="* * F,2h,1h\n", pace="far.test 2/d", queue_return="2d")
    cron = Cron(mta, dns, sink, far_end)
    mta.configure(queue_warn="4h")
    far = picky(cron)
    for number in range(5):
        cron.queue(number, f"user{number}@far.test")
    times = [10, 5 * HOUR, DAY + 100, 2 * DAY + 10]
    assert cron.moments(times, lambda: len(far.taken)) == [10, 10, DAY + 100, DAY + 100]
    assert (len(cron.warned()), len(cron.bounced())) == (3, 1)


@pytest.mark.parametrize("trouble", ["refusal", "dead host"])
def test_mail_that_waits_past_its_cutoff_still_gets_all_its_retries(mta, dns, sink, far_end,
                                                                    trouble):
    mta.configure(retry="* * F,3h,1h\n", pace="far.test 1/d")
    cron = Cron(mta, dns, sink, far_end)
    far = picky(cron, rcpt=lambda session: "450 later" if far.taken else None)
    for number in range(3):
        cron.queue(number, f"user{number}@far.test")
    cron.run(10)
    cron.run(12 * HOUR)
    mta.configure(pace=None)
    if trouble == "dead host":
        far.far_end.stop()
    times = [DAY + step * (HOUR + 10) for step in range(4)]
    assert cron.moments(times, lambda: len(cron.bounced())) == [times[3]] * 2


def test_a_dns_failure_early_in_the_wait_does_not_make_the_next_one_final(mta, dns, sink, far_end):
    mta.configure(retry="* * F,3h,1h\n", pace="far.test 1/d")
    cron = Cron(mta, dns, sink, far_end)
    far = picky(cron)
    for number in range(3):
        cron.queue(number, f"user{number}@far.test")
    cron.run(10)
    for outage in 100, 12 * HOUR:
        dns.stop()
        cron.run(outage)
        dns.start()
        cron.run(outage + 2 * HOUR)
    assert not mta.log_lines("failed to=") and len(mta.log_lines("deferred .* next try in")) == 4
    cron.run(DAY + 100)
    assert len(far.taken) == 2

    dns.stop()
    times = [DAY + step * (HOUR + 10) for step in range(1, 6)]
    assert cron.moments(times, lambda: len(mta.log_lines("failed to=<user"))) == [times[3]]


@pytest.mark.parametrize("rank", [10, 20], ids=["equal", "backup"])
def test_a_retry_at_a_host_with_room_does_not_wait_for_the_pace_of_another(mta, dns, sink, far_end,
                                                                           rank):
    dns.add(f"mx-host=far.test,mx.twin.test,{rank}", "mx-host=twin.test,mx.twin.test,10",
            f"host-record=mx.twin.test,{SECOND}")
    mta.configure(retry="* * F,5d,1h\n", pace=["mx.far.test 100/d", "mx.twin.test 1/d"])
    cron = Cron(mta, dns, sink, far_end)
    far, twin = sink(FAR, replies={"DATA": "451 later"}), sink(SECOND)
    cron.send(0, "first@twin.test")
    cron.queue(10, "a@far.test")
    times = [10, HOUR, HOUR + 10, 2 * HOUR + 10, DAY + 10]
    assert cron.moments(times, lambda: far.connections) == [10, HOUR + 10, 2 * HOUR + 10]
    assert twin.recipients == ["first@twin.test", "a@far.test"]


def test_a_run_without_redis_does_not_wait_for_what_an_earlier_run_heard(
        relay, redis, sink):  # noqa: F811
    far, mta = sink(), relay()
    redis("SET", host_key(far.port), "dead 1", "PX", 3600_000)
    mta.sendmail("-odq", "a@far.test")
    mta.sendmail("-q")
    redis.kill()
    assert "another server" in fields(mta.ringtwice("why", "far.test").stdout)["Next try"][0]
    mta.sendmail("-q")
    assert far.recipients == ["a@far.test"]


def test_the_domains_of_a_file_share_one_limit(scene):
    scene.dns.add("mx-host=a.twin.test,mx.far.test,10")
    far = picky(scene)
    scene.mta.write("big", "\N{BOM}# One provider\r\nFar.Test, other.test\r\n\t*.twin.test # too")
    mta = scene.mta.configure(pace="file:big 2/d")
    for to in "a@far.test", "b@a.twin.test", "c@far.test", "d@home.test":
        mta.sendmail("-odq", to)
    mta.sendmail("-q")
    assert (len(far.taken), scene.home.recipients) == (2, ["d@home.test"])
    assert "\n1 pace\nfile:big: 2/d (2 used)\n" in mta.ringtwice("status").stdout
    left = json.loads(mta.ringtwice("queue", "--json").stdout)
    assert left["recipients"][0]["next_try"] >= left["arrival_time"] + DAY - 1
    mta.write("big", "far.test\nfar..test\n")
    assert "big:2: " in mta.ringtwice("check", status=78).stderr


@pytest.mark.parametrize("lines, home", [
    (["relay.test 1/d"], 1), (["* 1/d"], 1), (["relay.test 2/d login=Home", "relay.test 1/d"], 2)])
def test_each_account_at_a_smarthost_has_its_own_count(laptop, provider, lines, home):  # noqa: F811
    laptop.configure(pace=lines).start()
    for sender in ["ann@work.test", "ann@home.test"] * 3:
        submit(laptop, sender)
    shown = ["relay.test: 1/d (1 used); 2 recipients waiting",
             f"relay.test login=home: {home}/d ({home} used); {3 - home} recipient"]
    wait_for(lambda: all(each in laptop.ringtwice("status").stdout for each in shown), "the rest")
    assert sorted(login for _, login in provider.senders(1 + home)) == ["home"] * home + ["work"]


def test_an_idle_connection_is_closed_to_make_room_at_another_host(scene):
    scene.dns.add("mx-host=twin.test,mx2.far.test,10", f"host-record=mx2.far.test,{SECOND}")
    first, second = picky(scene), Picky()
    scene.far_end(second, SECOND)
    mta = scene.mta.configure(pace="*.far.test connections=2", connection_idle="1h").start()

    def visit(domain):
        mta.wait_for_log(f"{mta.send(f'a@{domain}')}: finished")

    for domain in "far.test", "twin.test", "far.test":
        visit(domain)
    assert (first.open, second.open, first.far_end.connections) == (1, 1, 1)
    mta.configure(pace="*.far.test connections=1").restart()
    for domain, other in [("far.test", second), ("twin.test", first)] * 2:
        visit(domain)
        wait_for(lambda: other.open == 0, "the idle connection to close")


def test_a_queue_run_waits_for_a_short_pace(scene):
    far = picky(scene)
    mta = scene.mta.configure(pace="* 20/s recipients=1")
    mta.sendmail("-odq", *(f"user{number}@far.test" for number in range(6)))
    mta.sendmail("-q")
    assert len(far.offered) == 6 and not mta.queue()


def test_connections_messages_and_recipients(scene):
    seen = []
    far = picky(scene, dot=lambda each: seen.append((each.mails, len(each.recipients))))
    mta = scene.mta.configure(pace="far.test connections=1 recipients=2",
                              connection_idle="1m").start()
    mta.wait_for_log(f"{mta.send([f'user{number}@far.test' for number in range(5)])}: finished")
    assert seen == [(1, 2), (2, 2), (3, 1)]
    mta.configure(pace="far.test connections=1 messages=4").restart()
    flood(mta, 20)
    wait_for(lambda: len(far.taken) == 25, "all messages")
    assert [mails for mails, _ in seen[3:]] == [1, 2, 3, 4] * 5


def test_urgent_mail_and_other_senders_do_not_wait_behind_a_newsletter(scene):
    far = picky(scene)
    mta = scene.mta.configure(pace="far.test 1/h").start()
    flood(mta, 30)
    mta.send("a@far.test", message("reset"), "accounts@client.test")
    mta.send("b@far.test", message("alarm", Priority="urgent"), "bulk@client.test")
    wait_for(lambda: "31 recipients waiting" in mta.ringtwice("status").stdout, "the backlog")
    mta.configure(pace="far.test 5/h").reload()
    wait_for(lambda: len(far.taken) == 5, "five messages")
    assert {"reset", "alarm"} < set(far.subjects)


def test_a_newsletter_leaves_the_last_tenth_and_a_sender_whose_mail_fits_takes_it(scene):
    far = picky(scene)
    mta = scene.mta.configure(pace="far.test 30/d", hold_remote_mail="until all is queued").start()
    flood(mta, 40)
    mta.configure(hold_remote_mail=None).reload()
    mta.wait_for_log(": finished", 27)
    mta.restart()
    mta.send("a@far.test", message("alarm", Priority="urgent"), "bulk@client.test")
    mta.send([f"{n}@far.test" for n in range(5)], message("invitation"), "ann@client.test")
    mta.send("a@far.test", message("reset"), "accounts@client.test")
    wait_for(lambda: len(far.offered) == 30, "the whole limit")
    assert sorted(far.offered[27:]) == ["alarm", "invitation", "reset"]


def test_a_fleet_keeps_the_last_tenth_from_a_backlog_until_its_time(
        relay, redis, sink):  # noqa: F811
    far = sink()
    news, other = (relay(pace="far.test 40/d recipients=1") for _ in range(2))
    in_13_hours = (int(time.time()) + 13 * HOUR) * 1000
    redis("HSET", "ringtwice:pace:far.test", f"{DAY * 1000}:{in_13_hours}", 35)
    news.sendmail("-odq", *(f"{n}@far.test" for n in range(9)))
    news.sendmail("-q")
    assert len(far.recipients) == 2
    why = news.ringtwice("why", news.queue()[0]).stdout
    assert re.search(r"has room in (5\dm|1h)", why), why
    other.sendmail("-odq", *(f"reset{n}@far.test" for n in range(3)))
    other.sendmail("-q")
    assert len(far.recipients) == 5


def test_a_list_that_is_fed_slowly_leaves_room_for_its_own_sender(mta, dns, sink, far_end):
    mta.configure(pace="far.test 10/d", **{"queue_return.non-urgent": "1h"})
    cron = Cron(mta, dns, sink, far_end)
    far = sink(FAR)
    for n in range(10):
        cron.send(n * 60, f"{n}@far.test", **{"List-Unsubscribe": "<mailto:off@home.test>"})
    cron.send(2 * HOUR, "reset@far.test", **{"Auto-Submitted": "auto-generated"})
    assert far.recipients[9:] == ["reset@far.test"]
    assert len(mta.queue()) == 1 and not cron.bounced()


def test_bulk_mail_takes_the_last_tenth_rather_than_be_returned(mta, dns, sink, far_end):
    mta.configure(pace="far.test 10/d recipients=1", queue_return="2h")
    cron = Cron(mta, dns, sink, far_end)
    far = sink(FAR)
    cron.send(0, *(f"{n}@far.test" for n in range(11)), Precedence="bulk")
    assert len(far.recipients) == 9
    cron.run(2 * HOUR)
    assert (len(far.recipients), len(cron.bounced())) == (10, 1)


@pytest.mark.parametrize("pace", ["20/s", "connections=1"])
def test_a_short_pace_takes_no_last_try_from_overdue_mail(mta, dns, sink, far_end, pace):
    """No queue run was made in time, so it is not the pace that has kept the mail."""
    mta.configure(pace=f"far.test {pace} recipients=1", queue_return="2h")
    cron = Cron(mta, dns, sink, far_end)
    far = sink(FAR)
    cron.queue(0, *(f"{n}@far.test" for n in range(5)))
    cron.run(DAY)
    assert (len(far.recipients), cron.bounced()) == (5, [])


def test_a_backlog_gets_the_last_tenth_gradually_and_as_foretold(mta, dns, sink, far_end):
    mta.configure(pace="far.test 30/d recipients=1")
    cron = Cron(mta, dns, sink, far_end)
    far = sink(FAR)
    cron.send(0, *(f"{n}@far.test" for n in range(40)), sender="news+1@home.test")
    assert len(far.recipients) == 27
    cron.sendmail(60, "-odi", "-f", "news+2@home.test", "late@far.test", input=message())
    assert len(far.recipients) == 27
    for id in mta.queue():
        why = mta.run(*faketime(mta, "2030-01-01 01:00:00"), *mta.command("ringtwice", "why", id))
        assert re.search("has room in (7h|6h59m)", why.stdout), why.stdout
    times = [8 * HOUR - 300, 8 * HOUR + 60, 16 * HOUR + 60, DAY - 300]
    assert cron.moments(times, lambda: len(far.recipients)) == times[1:3]


@pytest.mark.parametrize("point, reply", [
    ("mail", "421 4.7.28 Too much"), ("rcpt", "450 4.7.1 Rate limit exceeded"),
    ("dot", "451 4.7.500 Server busy")])
def test_a_host_that_says_slow_down_gets_all_its_mail_without_a_retry(scene, point, reply):
    offers = itertools.count()
    far = picky(scene, **{point: lambda session: reply if next(offers) in (27, 28) else None})
    mta = scene.mta.start()
    flood(mta, 30)
    wait_for(lambda: len(far.taken) == 30, "all messages")
    assert len(mta.log_lines("; slowing down")) == 2 and not mta.log_lines("deferred|failed")


def test_one_message_that_is_always_told_to_slow_down_sets_no_rate(scene):
    far = picky(scene, mail=lambda each: "451 slow down" if "bad" in each.sender else None)
    mta = scene.mta.start()
    mta.wait_for_log(f"{mta.send('a@far.test')}: finished")
    mta.wait_for_log(f"{mta.send('b@far.test', sender='bad@home.test')}: deferred")
    mta.wait_for_log(f"{mta.send('c@far.test')}: finished")
    assert far.recipients == ["a@far.test", "c@far.test"]
    assert "pace" not in mta.ringtwice("status").stdout


@pytest.mark.parametrize("limited", ["sender", "recipient", "recipients of one sender"])
def test_a_limit_on_one_sender_or_recipient_slows_no_other_mail(scene, limited):
    def rcpt(session):
        if session.asked == "later@far.test":
            return "450 later"
        return "450 4.7.1 Rate limit exceeded" if "bad" in session.sender + session.asked else None

    far = picky(scene, rcpt=rcpt)
    mta = scene.mta.start()
    mta.wait_for_log(f"{mta.send('first@far.test')}: finished")
    for number in range(3):
        if limited == "sender":
            bad = mta.send(f"user{number}@far.test", sender="bad@home.test")
        elif limited == "recipient":
            bad = mta.send("bad@far.test", sender=f"user{number}@home.test")
        else:
            bad = mta.send(f"bad{number}@far.test")
    mta.wait_for_log("has asked us to slow down")
    mta.wait_for_log(f"{bad}: paced .*; slowing down")
    mta.restart()
    for number in range(8):
        mta.send(f"good{number}@far.test")
    wait_for(lambda: len(far.taken) == 9, "the other mail")
    assert not mta.log_lines("paced to=<good")
    id = mta.send("later@far.test")
    mta.wait_for_log(f"{id}: deferred")
    assert "Pace" not in fields(mta.ringtwice("why", id).stdout)
    assert "Pace" in fields(mta.ringtwice("why", bad).stdout)
    assert "as it asked us to slow down" in mta.ringtwice("status").stdout
    assert 'pace_slowed_messages_per_second{pace="smtp:' in mta.ringtwice("metrics").stdout


@pytest.mark.parametrize("line, complaint", [
    ("a.test", "DOMAIN LIMIT"), ("a.test 0/s", "from 1 to"), ("a.test 5/w", "not one of"),
    ("a.test 1/s 2/s", "set already"), (["a.test 1/s", "A.test 9/d"], "listed twice"),
    ("file:none 1/s", "none: No such file"), ("file: 1/s", "needs a path"),
    ("* 1/s login=a", "line of its own"), ("a.test login=a", "limits for that account"),
    (["a.test 1/s", "a.test 2/s login=a"], "must come before")])
def test_a_mistake_in_the_setting_is_named(mta, line, complaint):
    result = mta.configure(pace=line).ringtwice("check", status=None)
    assert result.returncode and complaint in result.stdout + result.stderr
