"""What was heard, read and stored during a run of chaos.py, and the checks on it."""

import time
from collections import defaultdict
from dataclasses import dataclass, field

SIGNS = "contingency", "status", "heartbeat"  # a verdict, a valid status, and a redispatch at work
STALE_S = 2.0
SLACK_S = 1.0  # a service takes a shorter hold-up for ordinary delay


@dataclass
class History:
    stored: dict = field(default_factory=dict)  # by sequence: (topic, message), read at the end
    glimpsed: dict = field(default_factory=dict)  # by sequence: as HTTP showed them meanwhile
    confirmed: list = field(default_factory=list)  # (action, its alarm or advice) that got `ok`
    shown_fresh: list = field(default_factory=list)  # (when asked, source time, solve_s)
    shown_stale: int = 0
    held_up: list = field(default_factory=list)  # when a frozen server or line may have held inputs
    faults: list = field(default_factory=list)  # (name, began, settled)
    heard: dict = field(default_factory=lambda: defaultdict(list))  # (when, its input's time)
    listed: dict = field(default_factory=dict)

    def hear(self, topic, message):
        if topic in ("alarm", "setpoint"):
            self.listed[message["id"] if topic == "alarm" else topic] = message
        elif message.get("service") == "redispatch":  # only the replica that leads has a heartbeat
            self.heard[topic].append((time.time(), message["time"]))
        elif topic != "heartbeat" and not message.get("stale"):
            self.heard[topic].append((time.time(), message["source_time"] or 0))

    def unanswered(self):
        for one in list(self.listed.values()):
            if one.get("status") == "recommended":
                yield "accept", one
            elif one.get("acknowledged") is False:
                yield "acknowledge", one

    def read(self, topic, asked, answer):
        if topic.startswith("history"):
            self.glimpsed |= {event["seq"]: event for event in answer["events"]}
        elif answer["stale"]:
            self.shown_stale += 1
        elif topic == "powerflow":
            self.shown_fresh.append((asked, answer["source_time"], answer["solve_s"]))

    def resumed(self, moment):
        """Whether each sign of life has come, of something later than `moment`."""
        return all(any(sent > moment for _, sent in self.heard[topic][-9:]) for topic in SIGNS)

    def gap_s(self, fault):
        """The longest wait for a newer sign of life, from that fault until all had settled."""
        (_, began, settled), longest = self.faults[fault], 0
        for topic in SIGNS:
            last, newest = began, 0
            for at, sent in self.heard[topic]:
                if began <= at <= settled and sent > newest:
                    longest, last = max(longest, at - last), at
                newest = max(newest, sent)
        return longest

    def events(self, topic):
        return [message for kind, message in self.stored.values() if kind == topic]

    def offences(self):
        return [*self._lost(), *self._doubled(), *self._rival_advice(), *self._passed_for_fresh()]

    def _lost(self):
        for seq, event in self.glimpsed.items():
            if not self.stored.get(seq, ("", {"missing": 1}))[1].items() <= event.items():
                yield f"lost: event {seq} was stored, and is gone or changed"
        acknowledged = [one for one in self.events("alarm") if one["acknowledged"]]
        accepted = {one["id"] for one in self.events("setpoint") if one["status"] == "accepted"}
        for action, about in self.confirmed:
            is_kept = about["id"] in accepted or any(
                one["id"] == about["id"] and one["time"] >= about["time"] for one in acknowledged
            )
            if not is_kept:
                yield f"lost: the confirmed {action} of {about['id']}"
        last = [one for one in self.events("alarm") if one["id"] == "overload.branch.7"][-1:]
        if [(one["state"], one["severity"]) for one in last] != [("active", "critical")]:
            yield "lost: the alarm of the line that is still overloaded"

    def _doubled(self):
        """Each event must follow from the last, but for the alarm that nothing can be stored."""
        last = {}
        for new in filter(lambda one: one["id"] != "storage.bus", self.events("alarm")):
            old = last.get(new["id"], {"state": "cleared", "acknowledged": True})
            last[new["id"]], was_active = new, old["state"] == "active"
            if new["event"] == "raised":
                follows = not was_active or (old["severity"], new["severity"]) == (
                    "warning",
                    "critical",
                )
            elif new["event"] == "acknowledged":
                follows = not old["acknowledged"] and new["state"] == old["state"]
            else:
                follows = was_active and (new["acknowledged"], new["user"]) == (
                    old["acknowledged"],
                    old["user"],
                )
            if not follows:
                yield f"doubled or lost: {new['id']} is {new['event']} after {old.get('event')}"

    def _rival_advice(self):
        standing, ended = set(), set()
        for advice in self.events("setpoint"):
            if advice["id"] in ended:
                yield f"advice {advice['id']} is {advice['status']} after its withdrawal"
            if advice["status"] == "withdrawn":
                standing.discard(advice["id"])
                ended.add(advice["id"])
            elif len(standing := standing | {advice["id"]}) > 1:
                yield f"two recommendations stand: {sorted(standing)}"

    def _passed_for_fresh(self):
        """Age counts from receipt, so time that an input spent held up on its way is allowed."""
        for asked, sent, solve_s in self.shown_fresh:
            held_s = sum(end - sent for start, end in self.held_up if start - SLACK_S < sent < end)
            if asked - sent > STALE_S + 3 * solve_s + SLACK_S + held_s:
                yield f"a result {asked - sent:.1f} s old was shown as fresh"
