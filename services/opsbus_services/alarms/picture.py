"""What is known of the grid and of the services, and the status that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools
from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    EstimateResult,
    Heartbeat,
    OperatingState,
    OpfResult,
    Output,
    PowerFlowResult,
    Result,
    StabilityResult,
    Status,
    TapsResult,
)
from opsbus.bus.topics import TOPIC_OF
from opsbus.errors import InputError
from opsbus.grid.monitoring import Interface
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology
from opsbus.runtime.doubts import caveats_of, is_mostly_filled_in, misses_its_state
from opsbus.runtime.freshness import allowed_age_s, is_outdated, silence_s
from opsbus.runtime.kinds import NETWORK_LIMITS, SUPPLY_LIMITS, alarm_id, confirmed
from opsbus.runtime.settings import Settings
from opsbus_services.alarms.causes import Causes
from opsbus_services.alarms.demand import DemandWatch
from opsbus_services.alarms.meters import SUSPECT, MeterWatch


@dataclass
class Picture:
    network: Network
    settings: Settings
    started: float
    has_dynamics: bool = False
    interfaces: tuple[Interface, ...] = ()
    flow: PowerFlowResult | None = None
    verdict: ContingencyResult | None = None
    stability: StabilityResult | None = None
    others: dict[str, Result] = field(default_factory=dict)  # by topic: those that raise no alarm
    estimate: EstimateResult | None = None
    heartbeats: dict[str, Heartbeat] = field(default_factory=dict)
    heard_at: dict[str, float] = field(default_factory=dict)
    # By alarm id: when the last input arrived that violated its limit.
    violated_at: dict[str, float] = field(default_factory=dict)
    unassessed_since: float | None = None  # when the oldest power flow without a verdict came
    doubted_at: float = -1.0  # when the last input arrived that cannot be called normal

    @cached_property
    def causes(self) -> Causes:
        return Causes(self.network, self.has_dynamics)

    @cached_property
    def demand(self) -> DemandWatch:
        return DemandWatch(self.network)

    @cached_property
    def meters(self) -> MeterWatch:
        return MeterWatch(self.network)

    def take(self, message: Output, now: float) -> None:
        if isinstance(message, Result):
            self.causes.take(message, now)
        match message:
            case PowerFlowResult():
                self.flow = message
                self.violated_at |= {alarm_id(v): message.received or 0 for v in confirmed(message)}
                if message.converged:
                    self.demand.take(message)
                    if self._doubted_buses() or misses_its_state(message) or self.demand.alarm:
                        self.doubted_at = message.received or 0
                self.unassessed_since = (
                    (self.unassessed_since or now) if message.converged else None
                )
            case ContingencyResult() if message.converged:
                self.verdict = message
                caught_up = self.flow and (message.received or 0) >= (self.flow.received or 0)
                self.unassessed_since = None if caught_up else self.unassessed_since and now
            case EstimateResult():
                self.estimate = message
                self.meters.take(message)
            case StabilityResult():
                self.stability = message
            case OpfResult() | TapsResult():
                self.others[TOPIC_OF[type(message)]] = message
            case Heartbeat():
                self.heartbeats[message.service], self.heard_at[message.service] = message, now

    def input_age_s(self, now: float) -> float:
        return now - ((self.flow and self.flow.received) or self.started)

    def _estimate_has_failed(self) -> bool:
        """And nothing newer has been solved, so the results are of a grid that may have changed."""
        failed_at = self.estimate and not self.estimate.converged and self.estimate.time
        return bool(failed_at and self.flow and failed_at > (self.flow.received or 0))

    def is_undecided(self, alarm: Alarm) -> bool:
        """Whether its condition is too close to its limit to be told from the noise."""
        result = self.verdict if alarm.contingency else self.flow
        return bool(result and (alarm.id in result.lingering or alarm.id in result.unconfirmed))

    def _doubted_buses(self) -> list[int]:
        if not self.flow:
            return []
        suspect = [] if self.meters.doubts(SUSPECT) else self.flow.suspect_buses
        return self.flow.unobservable + suspect

    def is_in_doubt(self, element: str) -> bool:
        """Whether the last state only guesses at this element."""
        flow = self.flow
        doubted = self._doubted_buses()
        if not (flow and doubted):
            return False
        if is_mostly_filled_in(flow):
            return True
        kind, _, number = element.partition(".")
        if kind == "bus":
            return int(number) in doubted
        if kind == "interface":
            flows = [flow for one in self.interfaces if one.name == number for flow in one.flows]
            return any(self.is_in_doubt(f"branch.{branch + 1}") for branch, _, _ in flows)
        try:
            kind, position = self.network.element(element)
        except InputError:  # an outage with a name of its own, or an element of an earlier model
            return False
        places = self.network.branches.ends if kind == "branch" else self.network.generators.bus
        return bool(np.isin(self.network.buses.id[places[..., position]], doubted).any())

    def _has_missed_a_message(self) -> bool:
        """One of this service's own handlers has failed, so the picture may lack a result."""
        own = self.heartbeats.get("alarms")
        return bool(own and own.error)

    def trouble(self, service: str, now: float) -> str | None:
        if now - self.heard_at.get(service, self.started) > silence_s(self.settings):
            return "is not running"
        if (beat := self.heartbeats.get(service)) and beat.error:
            return f"failed: {beat.error}"
        if service == "stability" and self.stability and not self.stability.converged:
            return f"has no result: {self.stability.reason}"
        if service == "contingency" and self.unassessed_since:
            allowed = (
                allowed_age_s(self.verdict, self.settings)
                if self.verdict
                else 10 * self.settings.stale_s
            )
            if now - self.unassessed_since > allowed:
                return "has fallen behind the power flow"
        return None

    def current_stability(self, now: float) -> StabilityResult | None:
        found, flow = self.stability, self.flow
        if not (found and flow) or found.switching != flow.switching:
            return None
        return (
            None
            if is_outdated(found, self.settings, now) or self.trouble("stability", now)
            else found
        )

    @cached_property
    def _supplied(self) -> Bools:
        """The buses with load that are energised in the model."""
        point = self.network.point
        return (point.load_p > 0) & find_topology(self.network, point).energised

    def results(self) -> dict[str, Result]:
        results: dict[str, Result | None] = {
            "powerflow": self.flow,
            "contingency": self.verdict,
            "stability": self.stability,
            **self.others,
        }
        return {topic: result for topic, result in results.items() if result}

    def status(self, now: float, listed: Iterable[Alarm] = ()) -> Status:
        """The state improves only as the `listed` alarms clear, so it is as steady as they are."""
        present = self.results()
        is_old = self.input_age_s(now) > self.settings.stale_s
        silent = is_old or self.trouble("powerflow", now) or self._has_missed_a_message()
        unsolved = silent or self._estimate_has_failed() or not (self.flow and self.flow.converged)
        stale_results = [
            topic
            for topic, result in present.items()
            if unsolved or is_outdated(result, self.settings, now) or self.trouble(topic, now)
        ]
        inputs = {
            topic: at
            for beat in self.heartbeats.values()
            for topic, at in beat.inputs_received.items()
        }
        return Status(
            stale=bool(unsolved or self.trouble("contingency", now)),
            operating_state="unknown"
            if unsolved
            else self._operating_state("contingency" in stale_results, listed, now),
            input_age_s={topic: now - at for topic, at in inputs.items()},
            result_age_s={topic: now - (result.received or 0) for topic, result in present.items()},
            stale_results=stale_results,
            caveats=caveats_of(self.flow, self.verdict, self.stability),
        )

    def _operating_state(
        self, verdict_is_stale: bool, listed: Iterable[Alarm], now: float
    ) -> OperatingState:
        kinds = *NETWORK_LIMITS, *SUPPLY_LIMITS
        standing = [one for one in listed if one.state == "active" and one.kind in kinds]
        violated = [one.kind for one in standing if not one.contingency]
        violated += [one.kind for one in confirmed(self.flow)] if self.flow else []
        flow, verdict = self.flow, self.verdict
        load_is_lost = flow and (self._supplied & (np.array(flow.vm_pu) == 0)).any()
        if any(kind in NETWORK_LIMITS for kind in violated):
            return "extreme" if load_is_lost else "emergency"
        if load_is_lost:
            return "restorative"
        if violated:
            return "alert"
        if not flow or not verdict or verdict_is_stale or verdict.switching != flow.switching:
            return "unknown"
        stability = self.current_stability(now)
        if standing or not verdict.is_calm or (stability and stability.unstable):
            return "alert"
        is_open = self.has_dynamics and not (stability and stability.stable)
        is_doubted = (verdict.received or 0) <= self.doubted_at
        return "unknown" if is_open or is_doubted else "normal"
