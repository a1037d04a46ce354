"""Recommends, renews and withdraws advice, and takes the operator's answer to it."""

import asyncio
import math
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from typing import Any

import msgspec

from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.resident import hold
from opsbus.bus.connection import TROUBLE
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
from opsbus.grid.limits import Limits
from opsbus.runtime.doubts import caveats_of, is_mostly_filled_in, misses_its_state
from opsbus.runtime.evidence import CLEAR_SIGMAS, Sigmas
from opsbus.runtime.kinds import NETWORK_LIMITS, alarm_id, confirmed, diverged_id
from opsbus.runtime.pool import workers_for
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Answer, Outcome, Solver, timed
from opsbus_services.redispatch.accepted import AcceptedMoves
from opsbus_services.redispatch.advice import Advice, advise, verify_again
from opsbus_services.redispatch.history import History, is_steady

MOVED = 0.08  # of the demand or of a limit; well above the noise of an estimate
EASED = 0.5  # advice is made afresh once the worst excess has shrunk to this share
IN_FLIGHT_S = 0.25  # for an input that was sent just before a command to be solved
ANSWER_S = 8.5  # a requester waits for ten
STEADY_CHECK_S = 10.0  # between verifications, while the grid only drifts


class RedispatchService(Solver[Result]):
    name, niceness, spreads = "redispatch", 10, True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = self.settings
        self.effort = Effort(
            settings.margin_pct / 100,
            settings.search_s,
            max_actions=settings.max_actions,
            min_move_mw=settings.min_move_mw,
        )
        self.history = History()
        is_spread = settings.cluster or (settings.workers or workers_for(self.network)) > 1
        self.executor = self.pool if is_spread else None
        self.flow: PowerFlowResult | None = None
        self.verified_at: PowerFlowResult | None = None
        self.verified_when = 0.0
        self.verdict: ContingencyResult | None = None
        self.stability: StabilityResult | None = None
        self.standing: Advice | None = None
        self.excess_when_advised = 0.0
        self.dismissed: set[str] = set()  # the troubles for which the operator wants no advice
        self.accepted = AcceptedMoves(self.settings.advice_s)
        self.changing = asyncio.Lock()
        self.accepting: dict[str, asyncio.Task[Reply]] = {}  # by the advice's id

    async def start(self) -> None:
        hold(self.network)  # for the jobs that a thread of this process leads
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
        for task in self.accepting.values():
            task.cancel()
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
        self.history.take_flow(flow)
        await self.tick()

    async def _take_status(self, status: Status) -> None:
        if status.stale and self.standing and status.time > self.standing.message.time:
            await self._withdraw("the assessment is stale")

    async def _take_verdict(self, verdict: Result) -> None:
        self.metrics.count_message("accepted")
        if isinstance(verdict, ContingencyResult):
            self.verdict = verdict
            self.history.take_verdict(verdict)
        elif isinstance(verdict, StabilityResult):
            self.stability = verdict
        if self._secure_as_of() is not None:
            self.dismissed = set()
            await self.tick()
        elif self._is_insecure() and not self._is_dismissed():
            self.jobs.put(verdict)

    def _is_insecure(self) -> bool:
        verdict, stability = self.verdict, self.stability
        return bool((verdict and not verdict.is_calm) or (stability and stability.unstable))

    def _secure_as_of(self) -> float | None:
        """If the outages and the faults are survived, when the older verdict's input arrived."""
        verdict, stability = self.verdict, self.stability
        if not (verdict and verdict.is_calm) or (
            self.dynamic and not (stability and stability.stable)
        ):
            return None
        return min(result.received or 0 for result in (verdict, stability) if result)

    def _troubles(self) -> set[str]:
        faults = self.stability.faults if self.stability else []
        found = {fault.id for fault in faults if not fault.stable}
        if verdict := self.verdict:
            threatened = (alarm_id(threat.violation) for threat in verdict.threats)
            found |= {verdict.switching, *map(diverged_id, verdict.diverged), *threatened}
            found = found.difference(verdict.unconfirmed).union(verdict.lingering)
        return found

    def _is_dismissed(self) -> bool:
        return bool(self.dismissed) and self._troubles() <= self.dismissed

    def _objection(self, advice: Advice) -> str | None:
        """Why this advice must not stand now."""
        flow, secure_as_of, message = self.flow, self._secure_as_of(), advice.message
        if not flow or not self.is_fresh(flow):
            return "the input is stale"
        if flow.implausible:
            return "the input cannot be right"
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
        if self.history.awaits_verdict(flow):
            return
        steady = is_steady(self.verified_at, flow)
        if standing and steady:
            age_s = time.time() - self.verified_when
            if self.accepting or age_s < min(STEADY_CHECK_S, self.settings.advice_s / 4):
                return
        excess = _worst_excess(self.verdict) if self.verdict else 0.0
        has_eased = excess < EASED * self.excess_when_advised and not steady
        if standing and standing.message.status == "recommended" and has_eased:
            standing = None
        flow, telling = self.history.to_search_from(flow, self.verdict, is_new=not standing)
        effort = replace(
            self.effort,
            executor=self.executor,
            accepted=self.accepted.still_binding(flow, time.time()),
            new_elements=self.history.new_elements,
            telling=telling,
        )
        try:
            advice, outcome = await self._in_workers(
                _solve, flow, self.criteria, self.dynamic, effort, standing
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

    async def _in_workers(self, job: Callable[..., Answer], *arguments: object) -> Answer:
        """With several workers, a thread leads the job and hands them its runs of the outages."""
        if not self.executor:
            return await self.in_pool(job, *arguments)
        return await asyncio.to_thread(job, *arguments)

    async def _recommend(self, advice: Advice, flow: PowerFlowResult, solve_s: float) -> None:
        # Finding it must not use up its life, which on a large grid it could.
        expires = (flow.received or 0) + solve_s + self.settings.advice_s
        advice = self._with(
            advice, flow, id=uuid.uuid4().hex[:12], expires=expires, solve_s=solve_s
        )
        async with self.changing:
            if not (self._objection(advice) or self._is_dismissed()):
                self._note_verified(flow)
                await self._stand(advice)

    async def _renew(self, verified: Advice, flow: PowerFlowResult) -> None:
        """Send it again only if its caveats or what it leaves uncovered change, or to extend it."""
        async with self.changing:
            if not self.standing or (old := self.standing.message).id != verified.message.id:
                return
            if is_steady(self.verified_at, flow):  # noise carries some outages back and forth
                same = {*caveats_of(flow)} <= {*old.caveats}
            else:
                left = [
                    {one.id for one in message.uncovered} for message in (old, verified.message)
                ]
                same = left[0] == left[1] and old.caveats == self._caveats(flow)
            same &= old.secure == verified.message.secure
            self._note_verified(flow)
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
        if reason := self._obstacle(command.id):
            return Reply(ok=False, reason=reason)
        if self.standing.message.status == "accepted":
            return Reply(ok=True)
        if command.id not in self.accepting:
            self.accepting[command.id] = asyncio.create_task(self._accept(self.standing, command))
        # On a large grid, verifying takes longer than anyone waits for an answer.
        done, _ = await asyncio.wait([self.accepting[command.id]], timeout=ANSWER_S)
        if done:
            return done.pop().result()
        return Reply(
            ok=False,
            reason="it is still being verified at the newest state, and will go out as accepted "
            "if it passes; dismiss it to prevent that",
        )

    def _obstacle(self, name: str) -> str | None:
        """Why the advice with this id cannot be accepted now."""
        advice = self.standing
        flow = self.flow
        if not (advice and flow) or advice.message.id != name or self._objection(advice):
            return "the advice has just been withdrawn"
        if self.verified_at and _has_moved(
            self.criteria.normal_limits(self.network), self.verified_at, flow
        ):
            return "the grid has changed, and it is not verified again yet"
        if is_mostly_filled_in(flow) or misses_its_state(flow):
            return f"it cannot be verified just now: {caveats_of(flow)[0]}"
        if advice.message.shedding:  # the plant would follow the set-points alone
            return "it sheds load, so it must be carried out by hand"
        if not advice.message.setpoints:
            return "the advice has no moves to make"
        if self.lease.is_failing or not self.lease.is_valid:  # it could go out much later
            return "the bus cannot store it just now; try again"
        return None

    async def _accept(self, advice: Advice, command: Command) -> Reply:
        """It may outlast its command, so it reports its own faults."""
        try:
            return await self._verify_and_accept(advice, command.user)
        except (*TROUBLE, DeposedError, BrokenExecutor):
            return Reply(ok=False, reason="it may not have been stored; look, and try again")
        except Exception as fault:
            return self.report_failed_command(fault)
        finally:
            del self.accepting[command.id]

    async def _verify_and_accept(self, advice: Advice, user: str) -> Reply:
        name = advice.message.id
        await asyncio.sleep(IN_FLIGHT_S)
        # A fast feed always has a newer state, so this cannot go on until there is none.
        for _ in range(2):
            flow = self.flow
            reason = self._obstacle(name)
            if reason or not flow:
                return Reply(ok=False, reason=reason or "")
            verified = await self._in_workers(
                verify_again, flow, self.criteria, self.dynamic, advice, self.executor
            )
            if not verified:
                return await self._refuse_outdated(name, flow)
            self._note_verified(flow)
            advice = self._with(verified, flow)
            if self.flow is flow or is_steady(flow, self.flow):
                break
        async with self.changing:
            reason = self._obstacle(name)
            if reason or not self.standing:
                return Reply(ok=False, reason=reason or "")
            answer = {"status": "accepted", "user": user, "accepted_at": time.time()}
            expires = self.standing.message.expires
            message = msgspec.structs.replace(advice.message, expires=expires, **answer)
            await self._stand(replace(advice, message=message))
            self.accepted.add(message.setpoints, self.verified_at, time.time())
        if not self.leads:
            raise DeposedError
        return Reply(ok=True)

    async def _refuse_outdated(self, name: str, flow: PowerFlowResult) -> Reply:
        reason = "the grid has changed, and at its newest state the advice no longer serves"
        await self._withdraw(reason, only=name)
        self.jobs.put(flow)
        return Reply(ok=False, reason=reason)

    def _note_verified(self, flow: PowerFlowResult) -> None:
        self.verified_at = flow
        self.verified_when = time.time()

    def _caveats(self, flow: PowerFlowResult) -> list[str]:
        return caveats_of(flow, self.verdict, self.stability)

    def _with(self, advice: Advice, flow: PowerFlowResult, **changes: object) -> Advice:
        message = msgspec.structs.replace(advice.message, caveats=self._caveats(flow), **changes)
        return replace(advice, message=self.stamped(message, flow))

    async def _stand(self, advice: Advice) -> None:
        if self.leads:
            await self.lease.store(advice.message)
            self.standing = advice

    async def _withdraw(self, reason: str, user: str | None = None, only: str = "") -> None:
        """With `only`, advice that has since taken the place of that one stays."""
        async with self.changing:
            if only and self.standing and self.standing.message.id != only:
                return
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


def _has_moved(limits: Limits, then: PowerFlowResult, now: PowerFlowResult) -> bool:
    """In its demand, or towards a worse violation."""
    before = {alarm_id(v): abs(v.value - v.limit) for v in then.violations}
    sigmas = now.noise and Sigmas(limits, now.noise)
    worse = (
        abs(v.value - v.limit) - before.get(alarm_id(v), 0)
        > MOVED * abs(v.limit) + (CLEAR_SIGMAS * sigmas.of(v) if sigmas else 0)
        for v in confirmed(now)
        if v.kind in NETWORK_LIMITS  # the others' limits may be zero, or less
    )
    return any(worse) or not math.isclose(sum(then.load_p_mw), sum(now.load_p_mw), rel_tol=MOVED)


def _worst_excess(verdict: ContingencyResult) -> float:
    """Of the network's limits. A shortfall comes and goes with the load, whatever is advised."""
    violations = [one.violation for one in verdict.threats if one.violation.kind in NETWORK_LIMITS]
    return max((abs(v.value - v.limit) / (v.limit or 1) for v in violations), default=0.0)
