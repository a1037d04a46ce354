"""Recommends, renews and withdraws advice, and takes the operator's answer to it."""

import asyncio
import math
import time
import uuid
from dataclasses import replace
from typing import Any

import msgspec

from opsbus.analysis.redispatch.search import Effort
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.lease import DeposedError
from opsbus.bus.outputs import (
    ContingencyResult,
    PowerFlowResult,
    Result,
    Setpoint,
    StabilityResult,
    Status,
)
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Outcome, Solver, timed
from opsbus_services.redispatch.advice import Advice, advise

MOVED = 0.08  # of the demand or of a limit; well above the noise of an estimate
EASED = 0.5  # advice is made afresh once the worst excess has shrunk to this share


class RedispatchService(Solver[Result]):
    name, niceness = "redispatch", 10

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.effort = Effort(self.settings.margin_pct / 100, self.settings.search_s)
        self.flow: PowerFlowResult | None = None
        self.verified_at: PowerFlowResult | None = None
        self.verdict: ContingencyResult | None = None
        self.stability: StabilityResult | None = None
        self.standing: Advice | None = None
        self.excess_when_advised = 0.0
        self.dismissed: set[str] = set()  # the troubles for which the operator wants no advice
        self.changing = asyncio.Lock()

    async def start(self) -> None:
        await super().start()
        await self.follow(PowerFlowResult, self._take_flow)
        await self.follow(ContingencyResult, self._take_verdict)
        await self.follow(StabilityResult, self._take_verdict)
        await self.follow(Status, self._take_status)
        await self.obey({"accept", "dismiss"}, self._answer)

    async def lead(self) -> None:
        """Advice that an earlier term left standing is no longer being verified."""
        async with self.changing:
            self.standing = None
            await self.lease.raise_fence()
            last = await self.storage.latest(Setpoint)
            if last and last.status != "withdrawn":
                withdrawn = _withdrawn(last, "the redispatch service restarted")
                await self.lease.store(msgspec.structs.replace(withdrawn, time=time.time()))
        if self.verdict and self._is_insecure():
            self.jobs.put(self.verdict)

    async def stop(self) -> None:
        await asyncio.gather(
            asyncio.wait_for(self._withdraw("the redispatch service stopped"), 2),
            super().stop(),
            return_exceptions=True,
        )

    async def tick(self) -> None:
        if reason := self.standing and self._objection(self.standing):
            await self._withdraw(reason)

    async def _take_flow(self, flow: PowerFlowResult) -> None:
        self.flow = flow
        await self.tick()

    async def _take_status(self, status: Status) -> None:
        if status.stale and self.standing and status.time > self.standing.message.time:
            await self._withdraw("the assessment is stale")

    async def _take_verdict(self, verdict: Result) -> None:
        self.metrics.count_message("accepted")
        if isinstance(verdict, ContingencyResult):
            self.verdict = verdict
        elif isinstance(verdict, StabilityResult):
            self.stability = verdict
        if self._secure_as_of() is not None:
            self.dismissed = set()
            await self.tick()
        elif self._is_insecure() and not self._is_dismissed():
            self.jobs.put(verdict)

    def _is_insecure(self) -> bool:
        verdict, stability = self.verdict, self.stability
        return bool((verdict and not verdict.secure) or (stability and stability.unstable))

    def _secure_as_of(self) -> float | None:
        """If the outages and the faults are survived, when the older verdict's input arrived."""
        verdict, stability = self.verdict, self.stability
        if not (verdict and verdict.secure) or (
            self.dynamic and not (stability and stability.stable)
        ):
            return None
        return min(result.received or 0 for result in (verdict, stability) if result)

    def _troubles(self) -> set[str]:
        faults = self.stability.faults if self.stability else []
        found = {fault.id for fault in faults if not fault.stable}
        if verdict := self.verdict:
            threatened = (threat.violation.element for threat in verdict.threats)
            found |= {verdict.switching, *verdict.diverged, *threatened}
        return found

    def _is_dismissed(self) -> bool:
        return bool(self.dismissed) and self._troubles() <= self.dismissed

    def _objection(self, advice: Advice) -> str | None:
        """Why this advice must not stand now."""
        flow, secure_as_of, message = self.flow, self._secure_as_of(), advice.message
        if not flow or not self.is_fresh(flow):
            return "the input is stale"
        if not flow.converged:
            return "the power flow diverged"
        if flow.switching != advice.switching:
            return "a branch or unit has been switched"
        if secure_as_of is not None and secure_as_of >= (message.received or 0):
            return "it is no longer needed: the grid is secure"
        return "it has expired" if time.time() > message.expires else None

    async def work(self, job: Result) -> None:
        flow, standing = self.flow, self.standing
        if not (flow and flow.converged and self.is_fresh(flow)):
            return
        excess = _worst_excess(self.verdict) if self.verdict else 0.0
        if (
            standing
            and standing.message.status == "recommended"
            and excess < EASED * self.excess_when_advised
        ):
            standing = None
        try:
            advice, outcome = await self.in_pool(
                _solve, flow, self.criteria, self.dynamic, self.effort, standing
            )
        except Exception:
            await self._withdraw("it could not be verified again")
            raise
        self.metrics.count_solve(
            "converged" if outcome["converged"] else "diverged", outcome["solve_s"]
        )
        self.metrics.note_result(flow.received or 0)
        if not advice:
            await self._withdraw(outcome["reason"] or "it is no longer needed: the grid is secure")
        elif advice.message.id:
            await self._renew(advice, flow)
        else:
            await self._withdraw("the situation has changed, and new advice replaces it")
            await self._recommend(advice, flow, outcome["solve_s"])
            self.excess_when_advised = excess

    async def _recommend(self, advice: Advice, flow: PowerFlowResult, solve_s: float) -> None:
        # Finding it must not use up its life, which on a large grid it could.
        expires = (flow.received or 0) + solve_s + self.settings.advice_s
        advice = self._with(
            advice, flow, id=uuid.uuid4().hex[:12], expires=expires, solve_s=solve_s
        )
        async with self.changing:
            if not (self._objection(advice) or self._is_dismissed()):
                self.verified_at = flow
                await self._stand(advice)

    async def _renew(self, verified: Advice, flow: PowerFlowResult) -> None:
        """Send it again only if what it leaves uncovered has changed, or it would soon expire."""
        async with self.changing:
            if not self.standing or (old := self.standing.message).id != verified.message.id:
                return
            self.verified_at = flow
            same = {left.id for left in old.uncovered} == {
                left.id for left in verified.message.uncovered
            }
            if not same or old.expires - time.time() < self.settings.advice_s / 2:
                expires = max(old.expires, (flow.received or 0) + self.settings.advice_s)
                await self._stand(
                    self._with(
                        verified,
                        flow,
                        status=old.status,
                        user=old.user,
                        accepted_at=old.accepted_at,
                        expires=expires,
                    )
                )

    async def _answer(self, command: Command) -> Reply:
        async with self.changing:  # advice reaches its readers before we hear that it is stored
            pass
        await self.tick()
        if not self.standing or self.standing.message.id != command.id:
            return Reply(
                ok=False, reason=f"no advice {command.id!r} is standing; it may have been withdrawn"
            )
        if command.action == "dismiss":
            self.dismissed = self._troubles()
            await self._withdraw("it was dismissed", command.user)
            return Reply(ok=True)
        async with self.changing:
            advice = self.standing
            if not advice or advice.message.id != command.id:
                return Reply(ok=False, reason="the advice has just been withdrawn")
            if self.flow and self.verified_at and _has_moved(self.verified_at, self.flow):
                return Reply(
                    ok=False, reason="the grid has changed, and it is not verified again yet"
                )
            if advice.message.shedding:  # the plant would follow the set-points alone
                return Reply(ok=False, reason="it sheds load, so it must be carried out by hand")
            if not advice.message.setpoints:
                return Reply(ok=False, reason="the advice has no moves to make")
            if self.lease.is_failing or not self.lease.is_valid:  # it could go out much later
                return Reply(ok=False, reason="the bus cannot store it just now; try again")
            if advice.message.status != "accepted":
                answer = {"user": command.user, "accepted_at": time.time()}
                await self._stand(self._with(advice, None, status="accepted", **answer))
        if not self.leads:
            raise DeposedError
        return Reply(ok=True)

    def _with(self, advice: Advice, flow: PowerFlowResult | None, **changes: object) -> Advice:
        return replace(
            advice, message=self.stamped(msgspec.structs.replace(advice.message, **changes), flow)
        )

    async def _stand(self, advice: Advice) -> None:
        if self.leads:
            await self.lease.store(advice.message)
            self.standing = advice

    async def _withdraw(self, reason: str, user: str | None = None) -> None:
        async with self.changing:
            advice, self.standing = self.standing, None
            if advice and self.leads:
                message = _withdrawn(advice.message, reason)
                await self.lease.store(
                    self.stamped(msgspec.structs.replace(message, user=user or message.user), None)
                )


def _solve(*arguments: Any) -> tuple[Advice | None, Outcome]:
    return timed(lambda: advise(*arguments))


def _withdrawn(message: Setpoint, reason: str) -> Setpoint:
    return msgspec.structs.replace(message, status="withdrawn", reasons=[reason])


def _has_moved(then: PowerFlowResult, now: PowerFlowResult) -> bool:
    """In its demand, or towards a worse violation."""
    before = {v.element: abs(v.value - v.limit) for v in then.violations}
    worse = (
        abs(v.value - v.limit) - before.get(v.element, 0) > MOVED * v.limit for v in now.violations
    )
    return any(worse) or not math.isclose(sum(then.load_p_mw), sum(now.load_p_mw), rel_tol=MOVED)


def _worst_excess(verdict: ContingencyResult) -> float:
    violations = [threat.violation for threat in verdict.threats]
    return max((abs(v.value - v.limit) / (v.limit or 1) for v in violations), default=0.0)
