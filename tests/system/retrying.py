"""A sender, failing hosts and a clock, for the tests of retrying."""
import dataclasses
import re
import time

from harness import FAKETIME, message

MINUTE, HOUR, DAY = 60, 3600, 86400
EPOCH = 1893456000  # the start of 2030
SENDER = "ann@home.test"
FAR, SECOND, HOME = "127.0.0.2", "127.0.0.3", "127.0.0.9"


def faketime(mta, clock):
    """The words that run a program with another time of day. Its timeouts stay real."""
    return ["env", "FAKETIME_DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1",
            f"ASAN_OPTIONS={mta.environment['ASAN_OPTIONS']}:verify_asan_link_order=0",
            *FAKETIME, "-m", "-f", clock]


@dataclasses.dataclass
class Report:
    """What a delivery report says of one recipient."""
    to: str
    recipient: str
    action: str
    status: str
    fields: object
    text: str


def reports_in(received):
    explanation, status = list(received.message.iter_parts())[:2]
    return [Report(received.recipients[0], str(fields["Final-Recipient"]).split(";")[1].strip(),
                   str(fields["Action"]), str(fields["Status"]), fields, explanation.get_content())
            for fields in status.get_payload()[1:] if fields["Action"]]


class Scene:
    """Mail from home.test, which works, to far.test at FAR, where nothing listens yet."""

    def __init__(self, mta, dns, sink, far_end):
        self.mta, self.dns, self.sink, self.far_end = mta, dns, sink, far_end
        dns.add("mx-host=home.test,mx.home.test", f"host-record=mx.home.test,{HOME}",
                "mx-host=far.test,mx.far.test,10", f"host-record=mx.far.test,{FAR}")
        self.home = sink(HOME)
        mta.configure(queue_warn=0, connection_idle=0).ringtwice("setup")

    def dead(self, address=FAR):
        """A host that is down, but counts its connections."""
        return self.far_end(["421 4.3.2 closed for repairs"], address)

    def revive(self, dead, **options):
        dead.stop()
        return self.sink(dead.address, **options)

    def reports(self, action):
        return [report for each in list(self.home.messages) for report in reports_in(each)
                if report.action == action]

    def bounced(self):
        return sorted(report.recipient for report in self.reports("failed"))

    def warned(self):
        return sorted(report.recipient for report in self.reports("delayed"))

    def hints(self):
        """The keys of the failures in hints.db, as GDBM's own tool reads them."""
        if not (self.mta.spool / "hints.db").exists():
            return []
        listing = self.mta.run("flock", "--shared", "hints.lock", "gdbmtool", "--read-only",
                               "hints.db", "list", cwd=self.mta.spool).stdout
        return sorted(re.findall(r"(?m)^(?:host|message|recipient|domain|local):[!-\[\]-~]+",
                                 listing))


class Cron(Scene):
    """No daemon. Each command sees a clock that stands still, `at` seconds after EPOCH."""

    def command(self, at, *words, **options):
        moment = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(EPOCH + at))
        return self.mta.run(*faketime(self.mta, moment), *self.mta.command(*words), **options)

    def sendmail(self, at, *arguments, **options):
        return self.command(at, "sendmail", *arguments, **options)

    def queue(self, at, *recipients, sender=SENDER, options=(), **headers):
        self.sendmail(at, "-odq", "-f", sender, *options, *recipients, input=message(**headers))

    def run(self, at, *arguments):
        self.sendmail(at, *(arguments or ["-q"]))

    def send(self, at, *recipients, **options):
        """Queues a message, and runs the queue."""
        self.queue(at, *recipients, **options)
        self.run(at)

    def moments(self, times, measure):
        """Runs the queue at each time, and gives that time once for each step of measure()."""
        found = []
        for at in times:
            before = measure()
            self.run(at)
            found += [at] * (measure() - before)
        return found
