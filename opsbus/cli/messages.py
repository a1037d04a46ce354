"""Prints what is published, for people."""

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from opsbus.bus.connection import Bus
from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    CorrectiveResult,
    EstimateResult,
    GridResult,
    OpfResult,
    Output,
    PowerFlowResult,
    PricesResult,
    Rejected,
    Result,
    Setpoint,
    StabilityResult,
    Status,
    TapsResult,
)
from opsbus.bus.topics import TOPIC_OF
from opsbus.cli.study import seconds
from opsbus.cli.terminal import counted, number, plain, say

LISTED = 8  # lines under one message
FLOOD = 12  # alarms or rejections a second; `opsbus watch` shows every one
BACKLOG = 1000
MANY_VIOLATIONS = 10  # in the first result; so many have probably stood for long
KNOWN_FILE = "known.csv"
_STATE_STYLES = {
    "normal": "green",
    "alert": "yellow",
    "emergency": "bold red",
    "extreme": "bold white on red",
    "restorative": "cyan",
    "unknown": "magenta",
}


def announce(
    label: str, text: str, style: str = "", details: Iterable[str] = (), at: float | None = None
) -> None:
    say(
        plain(time.strftime("%H:%M:%S ", time.localtime(at)), "dim"),
        plain(f"{label:<12}", style),
        text,
    )
    lines = list(details)
    for line in lines[:LISTED] + [f"and {len(lines) - LISTED:,} more"] * (len(lines) > LISTED):
        say(" " * 23, line)


class _Words(NamedTuple):
    label: str
    text: str
    style: str = ""
    details: Iterable[str] = ()


class Printer:
    def __init__(
        self, bus: Bus, describe: Callable[[str], str], known_hint: str | None = None
    ) -> None:
        """`known_hint` is a command to suggest if the first verdict has many violations."""
        self._known_hint = known_hint
        self.bus, self.describe = bus, describe
        self._last: dict[type, object] = {}
        self._second, self._in_second = 0, 0
        self._writer, self._room = ThreadPoolExecutor(1), threading.Semaphore(BACKLOG)

    def tell(self, label: str, text: str, style: str = "", details: Iterable[str] = ()) -> None:
        """Print from a thread: a paused terminal or a full pipe must not stop the services."""
        if self._room.acquire(blocking=False):
            printed = self._writer.submit(announce, label, text, style, details, time.time())
            printed.add_done_callback(lambda _: self._room.release())

    async def show_changes(self) -> None:
        """From now on: alarms, advice and rejections, and results that differ from the last."""
        for kind in (Alarm, Setpoint, Rejected, ContingencyResult, StabilityResult, Status):
            await self.bus.subscribe(kind, self._show_if_new)

    async def _show_if_new(self, message: Output) -> None:
        gist: object
        match message:
            case Status():
                gist = message.operating_state
                if gist == "unknown" and not (message.stale and message.source_time):
                    return  # at the start, or for the moment until the outages are run again
            case ContingencyResult() if message.within_noise is not None:
                gist = message.within_noise, message.switching
            case ContingencyResult():
                gist = message.secure, message.switching, min(message.insecure, 20)
            case StabilityResult():
                gist = (
                    message.converged,
                    message.switching,
                    min(message.unstable, 20),
                    message.failed,
                )
            case Setpoint():
                gist = message.id, message.status
            case Alarm() if message.shelved_until and message.event != "shelved":
                return
            case _:
                return self._show_unless_flooded(message)
        if self._last.get(type(message)) != gist:
            self._last[type(message)] = gist
            self.tell(*self._words(message))
        if isinstance(message, ContingencyResult) and message.converged:
            self._suggest_known(message)

    def _suggest_known(self, result: ContingencyResult) -> None:
        command = self._known_hint
        self._known_hint = None
        count = len(result.threats) + len(result.diverged)
        if command and count >= MANY_VIOLATIONS:
            text = f"if these {count:,} violations are known, and need no alarm or advice, run"
            self.tell("hint", text, "cyan", [command, f"and start again with --known {KNOWN_FILE}"])

    def _show_unless_flooded(self, message: Output) -> None:
        second = int(time.monotonic())
        self._in_second = self._in_second + 1 if second == self._second else 1
        self._second = second
        if self._in_second <= FLOOD:
            self.tell(*self._words(message))
        elif self._in_second == FLOOD + 1:
            self.tell("", "and more, which `opsbus watch` and the API show", "dim")

    def show(self, message: Output) -> None:
        """With its own time, so that a stored message does not pass for a new one."""
        announce(*self._words(message), at=message.time)

    def _words(self, message: Output) -> _Words:
        label = TOPIC_OF[type(message)]
        match message:
            case Alarm(event="acknowledged" | "shelved" | "unshelved"):
                user = message.user if message.event == "acknowledged" else message.shelved_by
                return _Words(
                    "operator",
                    f"{message.id} is {message.event}" + f" by {user}" * bool(user),
                    "cyan",
                )
            case Alarm(state="cleared"):
                what = message.contingency if message.kind == "unstable" else None
                return _Words(
                    "cleared", f"{message.kind}: {what or self.describe(message.element)}", "green"
                )
            case Alarm():
                style = "bold red" if message.severity == "critical" else "yellow"
                leads = message.leads_group and message.event == "raised"
                cause = f"after {message.group_text}: " * leads
                return _Words(
                    "ALARM" if message.severity == "critical" else "warning",
                    cause + message.text + " (acknowledged)" * message.acknowledged,
                    style,
                )
            case Setpoint():
                return self._advice(message)
            case Status():
                text = f"the grid's state is {message.operating_state}" + " (stale)" * message.stale
                return _Words(label, text, _STATE_STYLES[message.operating_state])
            case Rejected():
                return _Words(label, f"{message.subject}: {message.reason}", "red")
            case Result(converged=False):
                return _Words(label, message.reason, "red")
            case EstimateResult():
                counts = f"{len(message.bad_points)} bad, {message.dropped} dropped"
                text = f"{counted(message.measurements, 'measurement')}, {counts}"
                return _Words(
                    label, f"{text} ({seconds(message.solve_s)})", details=message.dropped_points
                )
            case ContingencyResult():
                return self._outages(message)
            case StabilityResult():
                faults = f"{counted(message.checked, 'fault')} ({seconds(message.solve_s)})"
                if message.stable:
                    return _Words(label, f"the machines would ride through all {faults}", "green")
                failed = f"; {message.failed:,} could not be simulated" * bool(message.failed)
                return _Words(label, f"{message.unstable:,} unstable of {faults}{failed}", "yellow")
            case CorrectiveResult():
                pending = f", and {message.pending:,} to come" * bool(message.pending)
                plans = (f"{self.describe(p.id)}: {p.in_words(str)}" for p in message.plans)
                return _Words(label, counted(len(message.plans), "plan") + pending, "cyan", plans)
            case TapsResult():
                moves = [f"{self.describe(m.element)}: to {m.after:.5g}" for m in message.moves]
                text = f"{counted(len(moves), 'move')} now, {len(message.withheld):,} withheld"
                return _Words(label, f"{text}, {len(message.schedule):,} in the day", "cyan", moves)
            case PricesResult():
                cost, prices = f"{message.objective:,.2f} $/h", message.price_p
                spread = f"{min(filter(None, prices), default=0):.2f} to {max(prices):.2f} $/MWh"
                return _Words(label, f"{cost}, {spread} ({seconds(message.solve_s)})")
            case GridResult():
                cost = ""
                if isinstance(message, OpfResult):
                    cost = (
                        f"{message.objective:,.2f} $/h, "
                        if message.aim == "cost"
                        else f"{message.aim} {message.objective:.6g}, "
                    )
                violations = counted(message.violation_count, "violation")
                if isinstance(message, PowerFlowResult) and message.known_count:
                    violations += f", {message.known_count:,} known"
                found = f"losses {number(message.losses_mw)} MW, {violations}"
                return _Words(label, f"{cost}{found} ({seconds(message.solve_s)})")
            case _:
                return _Words(label, repr(message))

    def _outages(self, result: ContingencyResult) -> _Words:
        outages = f"{counted(result.checked, 'outage')} ({seconds(result.solve_s)})"
        if result.known_count:
            outages += f", apart from {counted(result.known_count, 'known violation')}"
        if result.is_calm and not result.secure:
            return _Words("contingency", f"no limit is passed by more than the noise in {outages}")
        if not result.insecure:
            text = (
                f"the grid would survive all {outages}"
                if result.secure
                else f"nothing gets worse in {outages}"
            )
            return _Words("contingency", text, "green" * result.secure)
        details = [
            f"{self.describe(outage.id)}: {outage.trouble}"
            for outage in result.contingencies[: min(result.insecure, LISTED - 3)]
        ]
        if result.insecure > len(details):
            details.append(f"and {result.insecure - len(details):,} more")
        return _Words(
            "contingency",
            f"the grid would not survive {result.insecure:,} of {outages}",
            "yellow",
            details,
        )

    def _advice(self, advice: Setpoint) -> _Words:
        if advice.status != "recommended":
            why = (
                f": {advice.reasons[0]}"
                if advice.status == "withdrawn"
                else f" by {advice.user or 'a user'}"
            )
            return _Words("advice", f"{advice.id} is {advice.status}{why}", "cyan")
        verdict = "secure" if advice.secure else f"leaves {advice.uncovered_count:,} uncovered"
        if worsened := sum(left.worsened for left in advice.uncovered):
            verdict += f", {worsened:,} of them made worse"
        cost = (
            ""
            if advice.cost_of_security is None
            else f", costs {advice.cost_of_security:+,.0f} $/h"
        )
        action = (
            f"change {counted(len(advice.setpoints), 'unit')}"
            if advice.setpoints
            else "no move helps"
        )
        units = sorted(advice.setpoints, key=lambda unit: -abs(unit.delta_mw))
        moves = [unit.in_words(self.describe) for unit in units]
        if advice.harm:
            moves.append(advice.harm)
        if advice.next_actions:
            moves.append(advice.next_actions.in_words())
        if advice.shedding:
            action += f", and as a last resort shed {sum(c.p_mw for c in advice.shedding):,.1f} MW"
            moves += [
                f"{self.describe(f'bus.{c.bus}')}: shed {c.p_mw:.1f} MW" for c in advice.shedding
            ]
        return _Words(
            "advice", f"{advice.id}: {action}; verified: {verdict}{cost}", "bold cyan", moves
        )
