"""What the services publish."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from opsbus.bus.inputs import Noise
from opsbus.grid.findings import (
    BadPoint,
    Cap,
    Contingency,
    CorrectivePlan,
    DeviceMove,
    Effect,
    FaultOutcome,
    NextActions,
    Payment,
    Shedding,
    ShortBus,
    Threat,
    Uncovered,
    UnitSetpoint,
    Violation,
    WrongSetting,
)

MOST_LISTED = 2000  # of any list of findings, worst first, so that a message fits in 1 MiB

Severity = Literal["critical", "warning"]
AlarmEvent = Literal["raised", "changed", "cleared", "acknowledged", "shelved", "unshelved"]
OperatingState = Literal["normal", "alert", "emergency", "extreme", "restorative", "unknown"]
NearLimits = Annotated[
    dict[str, float], Meta(description="For alarms: how far inside its limit an element is, in %")
]
Caveats = Annotated[
    list[str], Meta(description="What was not checked, or was assumed, that could change it")
]


Unconfirmed = Annotated[
    list[str], Meta(description="By alarm id: what is listed here, but may be only noise")
]
Lingering = Annotated[
    list[str], Meta(description="By alarm id: what was confirmed, and may be gone only by noise")
]


class Output(Struct, kw_only=True):
    time: Annotated[float, Meta(description="When it was published")] = 0.0
    source_time: Annotated[float | None, Meta(description="The time of its newest input")] = None
    received: Annotated[float | None, Meta(description="When that input arrived")] = None
    model: str = ""


class Result(Output, kw_only=True):
    """Where `converged` is false, `reason` says why and the arrays are empty."""

    converged: bool
    reason: str = ""
    solve_s: float = 0.0
    switching: Annotated[str, Meta(description="Changes when the elements in service do")] = ""


class Switching(Struct):
    """The last that was known, kept so that a restart does not fall back on the case file's."""

    open_branches: list[int]
    offline_generators: list[int]
    tap_branch: list[int]
    tap_ratio: list[float]
    format: int = 1


class KeptRatings(Struct):
    """Stored, so that a restart does not fall back on the model's ratings."""

    rows: list[tuple[int, float, float, float]]  # branch, normal and emergency MVA, and expiry
    format: int = 1


class Ratings(Struct):
    """Those from `rating` inputs that are in force."""

    branch: list[int]
    normal_mva: list[float]
    emergency_mva: list[float]
    base_mva: Annotated[float, Meta(description="The model's")]


class BusSigma(Struct, gc=False):
    id: int
    vm_sigma_pu: float


class BranchSigma(Struct, gc=False):
    id: int
    sigma_mva: float


class EstimateResult(Result, kw_only=True):
    """How an estimate went. If it converged, its values follow as a `state`."""

    iterations: int = 0
    measurements: int = 0
    bad_points: list[BadPoint] = []
    unobservable: Annotated[list[int], Meta(description="Buses filled in, not measured")] = []
    wrong_status: Annotated[list[int], Meta(description="Branches whose flows overruled it")] = []
    dropped: Annotated[int, Meta(description="Unknown or invalid points since the last")] = 0
    dropped_points: Annotated[list[str], Meta(description="A few of their names")] = []
    suspect_buses: Annotated[list[int], Meta(description="Round a misfit of unknown cause")] = []
    wrong_taps: list[WrongSetting] = []
    wrong_shunts: list[WrongSetting] = []
    critical_points: Annotated[list[str], Meta(description="No other can reveal their errors")] = []
    noise_ratio: Annotated[float, Meta(description="The meters' noise over their sigmas")] = 1.0
    misfit_sigmas: Annotated[float, Meta(description="The worst residual, before any cure")] = 0.0
    buses: list[BusSigma] = []
    branches: list[BranchSigma] = []


class GridResult(Result, kw_only=True):
    iterations: int = 0
    losses_mw: float | None = None
    bus: list[int] = []
    vm_pu: list[float] = []
    va_deg: list[float] = []
    gen: list[int] = []
    gen_p_mw: list[float] = []
    gen_q_mvar: list[float] = []
    gen_vm_pu: list[float] = []
    violations: list[Violation] = []
    violation_count: int = 0


class PowerFlowResult(GridResult, kw_only=True):
    """The grid now: every bus and unit in the model's order. A dead bus has zero voltage."""

    unobservable: Annotated[list[int], Meta(description="As marked in the last state")] = []
    short_buses: Annotated[list[ShortBus], Meta(description="If it diverged: where to look")] = []
    near_limits: NearLimits = {}
    state_error_pu: Annotated[float, Meta(description="From the last state's voltages")] = 0.0
    implausible: Annotated[bool, Meta(description="Not solved: the input cannot be right")] = False
    load_p_mw: list[float] = []
    load_q_mvar: list[float] = []
    open_branches: list[int] = []
    offline_generators: list[int] = []
    tap_branch: Annotated[list[int], Meta(description="Those whose tap is not the model's")] = []
    tap_ratio: list[float] = []
    shunt_change_mvar: Annotated[
        list[float], Meta(description="By switched shunt, at 1 pu; empty while none has moved")
    ] = []
    shunt_bus: Annotated[list[int], Meta(description="Those whose shunt is not the model's")] = []
    shunt_mvar: list[float] = []
    suspect_buses: Annotated[list[int], Meta(description="As marked in the last state")] = []
    noise: Annotated[Noise | None, Meta(description="As given in the last state")] = None
    unconfirmed: Unconfirmed = []
    lingering: Lingering = []
    known_count: Annotated[int, Meta(description="Of its violations, those that are known")] = 0
    ratings: Annotated[Ratings | None, Meta(description="In place of the model's")] = None


class OpfResult(GridResult, kw_only=True):
    """The best dispatch for the present loads and switching, with its nodal prices."""

    aim: Annotated[str, Meta(description="The objective's name")] = "cost"
    objective: float | None = None
    shedding: list[Shedding] = []
    tap_branch: Annotated[list[int], Meta(description="Those whose tap should move")] = []
    tap_ratio: list[float] = []
    shunt_change_mvar: list[float] = []
    price_p: list[float] = []
    price_q: list[float] = []


class PricesResult(OpfResult, kw_only=True):
    """The market's dispatch for the present loads and switching."""

    reactive_cost: str = ""
    cost_p: float | None = None
    cost_q: float | None = None
    cost_compensators: float | None = None
    price_energy: list[float] = []
    price_losses: list[float] = []
    price_congestion: list[float] = []
    settlement: Annotated[list[Payment], Meta(description="The largest payments")] = []


class CorrectiveResult(Result, kw_only=True):
    """What to do if an outage happens that the standing advice leaves uncovered."""

    advice: Annotated[str | None, Meta(description="Its id; nil once none stands")] = None
    plans: list[CorrectivePlan] = []
    pending: Annotated[int, Meta(description="Uncovered outages that have no plan yet")] = 0


class TapsResult(Result, kw_only=True):
    """The day's plan for the taps, from the state now and the forecast."""

    moves: Annotated[
        list[DeviceMove], Meta(description="Due now; no outage is worse for them")
    ] = []
    withheld: Annotated[list[DeviceMove], Meta(description="Due now, but not cleared")] = []
    schedule: list[DeviceMove] = []
    times: Annotated[list[float], Meta(description="Of the periods that have a solution")] = []
    deviation_pu: list[float] = []
    deviation_before_pu: list[float] = []
    unsolved_times: list[float] = []


class ContingencyResult(Result, kw_only=True):
    """What the listed outages would do to the grid now."""

    secure: bool = False
    checked: int = 0
    insecure: Annotated[int, Meta(description="Outages that diverge, or add to the violations")] = 0
    known_count: Annotated[int, Meta(description="Known violations, which do not count")] = 0
    contingencies: list[Contingency] = []
    threats: Annotated[list[Threat], Meta(description="Each element's worst outage")] = []
    diverged: list[str] = []
    telling: Annotated[
        list[str] | None,
        Meta(description="For advice: the insecure outages and the nearest to it; nil if many"),
    ] = None
    unconfirmed: Unconfirmed = []
    lingering: Lingering = []
    within_noise: Annotated[
        bool | None, Meta(description="With a noisy state: whether nothing insecure is confirmed")
    ] = None
    near_limits: NearLimits = {}
    caveats: Caveats = []

    @property
    def is_calm(self) -> bool:
        """Secure, as far as the meters can tell."""
        return self.secure if self.within_noise is None else self.within_noise


class StabilityResult(Result, kw_only=True):
    """What the listed faults would do to the grid now."""

    stable: bool = False
    checked: int = 0
    unstable: int = 0
    failed: Annotated[int, Meta(description="Numerical failures, which decide nothing")] = 0
    faults: Annotated[list[FaultOutcome], Meta(description="Worst first")] = []
    caveats: Caveats = []


class Alarm(Output, kw_only=True):
    """Sent at each change. Values are in MVA, pu, MW, Mvar or seconds, by kind."""

    id: str
    kind: str
    element: str
    contingency: str | None = None
    severity: Severity
    state: Literal["active", "cleared"] = "active"
    acknowledged: bool = False
    user: Annotated[str | None, Meta(description="Who acknowledged it")] = None
    acknowledged_at: float | None = None
    event: Annotated[AlarmEvent, Meta(description="What this message reports")] = "raised"
    raised_at: float | None = None
    shelved_until: float | None = None
    shelved_by: Annotated[str | None, Meta(description="Or who took it off the shelf")] = None
    group: Annotated[str | None, Meta(description="The common cause of a flood")] = None
    group_text: str | None = None
    leads_group: Annotated[bool, Meta(description="It is the cause, or else the worst")] = False
    value: float | None = None
    limit: float | None = None
    text: str


class Setpoint(Output, kw_only=True):
    """Verified advice. It keeps its id when it is renewed, accepted or withdrawn."""

    id: str = ""
    status: Literal["recommended", "accepted", "withdrawn"] = "recommended"
    expires: float = 0.0
    reasons: list[str]
    user: Annotated[str | None, Meta(description="Who accepted or dismissed it")] = None
    accepted_at: float | None = None
    effects: Annotated[list[Effect], Meta(description="On the worst violations")] = []
    converged: bool = True
    solve_s: float = 0.0
    secure: bool
    cost: float | None
    cost_of_security: float | None
    setpoints: list[UnitSetpoint]
    uncovered: list[Uncovered]
    uncovered_count: int
    cost_of_n1: float | None = None
    cost_of_stability: float | None = None
    caps: list[Cap] = []
    next_actions: NextActions | None = None
    harm: Annotated[str, Meta(description="What curing the intact grid costs after outages")] = ""
    shedding: Annotated[list[Shedding], Meta(description="A last resort, done by hand")] = []
    caveats: Caveats = []


class Status(Output, kw_only=True):
    """A heartbeat. `stale` means that nothing can be said about the grid's security."""

    stale: bool
    operating_state: OperatingState
    input_age_s: dict[str, float]
    result_age_s: dict[str, float]
    stale_results: list[str]
    storage_error: Annotated[str | None, Meta(description="Why nothing can be stored")] = None
    caveats: Caveats = []


class Rejected(Output, kw_only=True):
    """An input that was refused, and changed nothing."""

    subject: str
    reason: str


class Heartbeat(Output, kw_only=True):
    """From each service to the alarms service."""

    service: str
    error: str | None = None
    inputs_received: dict[str, float] = {}
