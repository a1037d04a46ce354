"""What studies find. Reports and messages share these records, so their fields are public."""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct

ViolationKind = Literal[
    "overload", "voltage", "interface", "reserve", "generation", "reactive", "lost_load"
]


class Violation(Struct, frozen=True, gc=False):
    """A limit that is passed. Values are in MVA, pu, MW or Mvar, by kind."""

    kind: ViolationKind
    element: str
    value: float
    limit: float
    existing: bool = False  # it was there before the outage, and is no worse
    known: bool = False  # it is within its known value, so it does not count against security
    known_value: float | None = None  # from the table of known violations

    @property
    def side(self) -> int:
        """1 above its limit, and -1 below it."""
        return 1 if self.value > self.limit else -1

    @property
    def excess(self) -> float:
        """How far it is past its known value if it has one, or else its limit."""
        return abs(self.value - (self.limit if self.known_value is None else self.known_value))

    @classmethod
    def of_power(
        cls, kind: ViolationKind, element: str, value: float, limit: float, base_mva: float
    ) -> "Violation":
        """From per unit."""
        return cls(kind, element, value * base_mva, round(limit * base_mva, 9))

    def __str__(self) -> str:
        if self.known_value is None:
            return self._amount()
        how = "known up to" if self.known else "past its known"
        return f"{self._amount()} ({how} {self.known_value:.5g})"

    def _amount(self) -> str:
        value = self.value
        limit = self.limit
        side = "above" if value > limit else "below"
        match self.kind:
            case "overload":
                return f"{value:.1f} MVA, {value / limit:.1%} of its {limit:.5g} MVA limit"
            case "voltage":
                return f"{value:.4f} pu, {side} its {limit:.5g} pu limit"
            case "generation" | "interface":
                return f"{value:.1f} MW, {side} its {limit:.5g} MW limit"
            case "reactive":
                return f"{value:.1f} Mvar, {side} its {limit:.5g} Mvar limit"
            case "lost_load":
                return f"{value:,.1f} MW of load, more than the {limit:,.1f} MW allowed"
            case "reserve" if value > limit:
                return (
                    f"{value - limit:,.1f} MW short: the running units can give {limit:,.1f} MW, "
                    "so more must be started"
                )
            case "reserve":
                return (
                    f"{limit - value:,.1f} MW over: the running units cannot go below "
                    f"{limit:,.1f} MW, so some must be stopped"
                )

    def in_words(self, describe: Callable[[str], str], lost: str | None = None) -> str:
        """A sentence about it: now, or after the outage `lost`."""
        place = describe(self.element)
        if lost is None:
            return self.clause(place, "is")
        if self.kind == "reserve":
            return f"if {describe(lost)} is lost, {self.clause(place, 'would be')}"
        return f"{self.clause(place, 'would be')}, if {describe(lost)} is lost"

    def clause(self, place: str, verb: str = "") -> str:
        subject = f"{place} {verb}".rstrip()
        if self.kind == "reserve":
            return f"the island of {place} {verb or 'is'} {self}"
        if self.kind == "lost_load":
            return f"the part with {subject} cut off, with {self}"
        return f"{subject} at {self}"


class ShortBus(Struct, frozen=True):
    """The power that a bus lacks at the point closest to a solution. A surplus is negative."""

    bus: int
    p_mw: float
    q_mvar: float
    vm_pu: float

    def in_words(self, describe: Callable[[str], str]) -> str:
        amounts = [
            f"{abs(value):.{1 + 2 * (abs(value) < 1)}f} {unit} {'short' if value > 0 else 'over'}"
            for value, unit in ((self.p_mw, "MW"), (self.q_mvar, "Mvar"))
            if abs(value) >= 0.05 * max(abs(self.p_mw), abs(self.q_mvar))
        ]
        return f"{describe(f'bus.{self.bus}')} is {' and '.join(amounts)}, at {self.vm_pu:.2f} pu"


class Contingency(Struct, frozen=True):
    """The grid after one outage. A diverged one has no voltages and no loading."""

    id: str
    outcome: Literal["solved", "diverged"]
    islanded: bool
    lost_load_mw: float
    lost_generation_mw: float
    shortfall_mw: float  # what no unit has room for, and the slack is left with; a surplus is < 0
    vm_min_pu: float | None
    vm_max_pu: float | None
    max_loading_pct: float | None  # on rateA; nil if no branch is rated
    violations: list[Violation]
    short_buses: list[ShortBus] = []  # if it diverged: worst first
    live_islands: int = 0  # the parts that it splits off, and that live on
    known: bool = False  # it diverges, and is known to

    @property
    def caused(self) -> list[Violation]:
        """The violations that it brings or makes worse, and that are not known."""
        return [one for one in self.violations if not (one.existing or one.known)]

    @property
    def trouble(self) -> str:
        """In words; empty if the grid survives it."""
        if self.outcome == "diverged":
            cause = f"; {summary(self.caused)}" if self.caused else ""
            diverges = "the power flow diverges" + ", as is known" * self.known
            return diverges + (cause or where_short(self.short_buses, str))
        return summary(self.caused) if self.caused else ""

    @property
    def insecure(self) -> bool:
        return (self.outcome == "diverged" and not self.known) or bool(self.caused)


FaultVerdict = Literal["stable", "unstable", "undecided", "failed"]


class FaultOutcome(Struct, frozen=True):
    """A simulated fault. One that is `undecided`, or `failed`, is neither stable nor unstable."""

    id: str
    fault_bus: int
    tripped: list[str]
    clearing_s: float
    outcome: FaultVerdict
    stable: bool | None
    energy_margin: float | None  # for ranking only
    max_angle_deg: float | None  # between two rotors; an unstable run stops just past 180
    lost_at_s: float | None
    cct_s: float | None = None
    simulated_s: float | None = None
    reason: str = ""  # why it is undecided

    @property
    def mildness(self) -> tuple[int, float]:
        """To sort by: the unstable by margin, the undecided, then the stable by swing."""
        if self.stable:
            return 2, -(self.max_angle_deg or 0)
        return int(self.stable is None), self.energy_margin or 0

    def in_words(self, describe: Callable[[str], str]) -> str:
        trips = f" by tripping {', '.join(map(describe, self.tripped))}" if self.tripped else ""
        fault = f"a fault at {describe(f'bus.{self.fault_bus}')}, cleared{trips}"
        effects = {
            "stable": "is stable",
            "unstable": "would lose synchronism",
            "undecided": f"is not known to be stable: {self.reason}",
            "failed": "could not be simulated",
        }
        return f"{fault} after {self.clearing_s:g} s, {effects[self.outcome]}"


class Conflict(Struct, frozen=True):
    """A limit that takes part in making an optimal power flow infeasible."""

    kind: str  # rating (MVA), angle (degrees), voltage (pu), active output or reactive output
    element: str
    value: float
    limit: float
    passed: bool  # or else it only holds the others back

    def in_words(self, describe: Callable[[str], str]) -> str:
        units = {"rating": "MVA", "angle": "degrees", "voltage": "pu", "active output": "MW"}
        unit = units.get(self.kind, "Mvar")
        if not self.passed:
            return f"{describe(self.element)} at {self.limit:.5g} {unit}"
        return f"{describe(self.element)} is at {self.value:.5g} {unit}, past its {self.limit:.5g}"


class Shedding(Struct, frozen=True):
    """Load to be cut at one bus, as a last resort."""

    bus: int
    p_mw: float


class Cap(Struct, frozen=True):
    """The most that a unit may give, for stability."""

    id: int
    bus: int
    p_max_mw: float


class CorrectionStep(Struct, frozen=True):
    """The grid under one share of a correction. Where that is not feasible, it has no dispatch."""

    fc: float
    caps: list[Cap]
    feasible: bool
    shed_mw: float | None  # the least that would make it feasible; nil if none does
    losses_mw: float | None = None
    cost: float | None = None
    energy_margin: float | None = None  # the least of any fault
    not_stable: int | None = None


class SwingCurves(Struct, frozen=True):
    """A list for each machine, by time. Angles are from the centre of inertia; nil once tripped."""

    id: str
    time_s: list[float]
    gen: list[int]
    angle_deg: list[list[float | None]]
    frequency_hz: list[list[float | None]]


class Threat(Struct, frozen=True):
    """An element's worst violation after any outage."""

    contingency: str
    violation: Violation


class BadPoint(Struct, frozen=True):
    """A measurement that the others contradict, and that was left out."""

    point: str
    value: float
    residual: float  # normalised: in its own standard deviations


class WrongSetting(Struct, frozen=True):
    """A tap's ratio, or a shunt's Mvar at 1 pu, that the measurements overrule."""

    id: int  # of the branch, or of the bus
    reported: float
    estimated: float

    def as_tap(self, describe: Callable[[str], str]) -> str:
        place = describe(f"branch.{self.id}")
        return f"the flows put the tap of {place} at {self.estimated:.4f}, not {self.reported:.4f}"

    def as_shunt(self, describe: Callable[[str], str]) -> str:
        amounts = f"{round(self.estimated, 1) + 0.0:.1f} Mvar, not {self.reported:.1f}"
        return f"the flows put the shunt of {describe(f'bus.{self.id}')} at {amounts}"


class Relief(Struct, frozen=True):
    """The limit that an action relieves, in the limit's own unit."""

    element: str
    contingency: str | None
    per_mw: float | None  # that the unit moves, against those that move the other way
    per_hundredth_pu: float | None = None  # of its voltage set-point

    def in_words(self, describe: Callable[[str], str]) -> str:
        unit = {"branch": "MVA", "bus": "pu"}.get(self.element.partition(".")[0], "MW")
        amount = self.per_hundredth_pu if self.per_mw is None else self.per_mw
        each = "0.01 pu" if self.per_mw is None else "MW"
        lost = f", if {self.contingency} is lost" if self.contingency else ""
        return f"relieves {describe(self.element)} by {amount:.2g} {unit} for each {each}{lost}"


class NextActions(Struct, frozen=True):
    """What a few more actions would gain. It is a linear estimate, and has not been verified."""

    count: int
    cured: list[str]  # elements
    excess_pct: float  # taken off all the violations together, each in % of its limit

    def in_words(self) -> str:
        cures = f", and cure {', '.join(self.cured[:5])}" * bool(self.cured)
        more = f" and {len(self.cured) - 5} more" * (len(self.cured) > 5)
        actions = "1 more action" if self.count == 1 else f"{self.count} more actions"
        gain = f"about {self.excess_pct:.0f}% off the violations in all"
        return f"{actions} would take {gain}{cures}{more}"


Obstacle = Literal["leverage", "room", "ramps", "cap", "conflict", "commitment", "untried"]
OBSTACLES: dict[Obstacle, str] = {
    "leverage": "no unit has leverage on it",
    "room": "the units with leverage on it lack the room",
    "ramps": "the units cannot ramp far enough in ten minutes",
    "cap": "it needs more actions than the cap allows",
    "conflict": "curing it would worsen other limits",
    "commitment": "no redispatch of the running units cures it",
    "untried": "the search found no move that cures it",
}


class UnitSetpoint(Struct, frozen=True):
    """A new output or voltage for one generator."""

    id: int
    bus: int
    p_mw: float
    vm_pu: float
    delta_mw: float
    delta_vm_pu: float = 0.0
    relieves: Relief | None = None

    def in_words(self, describe: Callable[[str], str]) -> str:
        move = f"{self.delta_mw:+.{1 + (abs(self.delta_mw) < 0.1)}f} MW, to {self.p_mw:.1f} MW"
        changes = [move] * (abs(self.delta_mw) >= 0.01)
        if abs(self.delta_vm_pu) >= 5e-5 or not changes:
            changes.append(f"{self.delta_vm_pu:+.4f} pu, to {self.vm_pu:.4f} pu")
        why = f"; it {self.relieves.in_words(str)}" if self.relieves else ""
        return f"{describe(f'gen.{self.id}')}: {', and '.join(changes)}{why}"


class CorrectivePlan(Struct, frozen=True):
    """What to do if one outage happens. Moves are from the state just after it."""

    id: str
    outcome: Literal["optimal", "islanded", "diverged", "not_converged"]
    solved: bool  # an `islanded` outage may have a plan for the main part
    objective: float | None = None
    setpoints: list[UnitSetpoint] = []
    shedding: list[Shedding] = []
    reason: str = ""  # why there is no plan
    received: float | None = None  # live: when the input that it was made for arrived

    def in_words(self, describe: Callable[[str], str]) -> str:
        if not self.solved:
            return f"no plan: {self.reason}"
        units = sorted(self.setpoints, key=lambda unit: -abs(unit.delta_mw))
        steps = [unit.in_words(describe) for unit in units[:3]]
        steps += [f"and {len(units) - 3} more"] * (len(units) > 3)
        if self.shedding:
            buses = ", ".join(str(cut.bus) for cut in self.shedding[:5])
            total = sum(cut.p_mw for cut in self.shedding)
            more = " and more" * (len(self.shedding) > 5)
            steps.append(f"as a last resort, shed {total:.1f} MW at bus {buses}{more}")
        return "; ".join(steps) or "nothing to move"


class DeviceMove(Struct, frozen=True):
    """One operation of a tap changer (in ratios) or a switched shunt (in Mvar at 1 pu)."""

    period: int  # at whose start it is made, from 1
    time: float
    element: str  # its branch or its bus
    before: float
    after: float
    steps: int


class Payment(Struct, frozen=True):
    """One party's settlement in $/h. What a load draws, and what it pays, are negative."""

    party: str  # generator, compensator or load
    element: str
    bus: int
    p_mw: float
    q_mvar: float
    payment_p: float
    payment_q: float
    payment: float
    cost: float


class Effect(Struct, frozen=True):
    """What advice does to one violation: now, or after an outage. Values are in MVA or pu."""

    element: str
    contingency: str | None
    before: float
    after: float | None  # nil if there is no solution
    limit: float


class Uncovered(Struct, frozen=True):
    """An outage that the grid still would not survive, or `base` for the intact grid."""

    id: str
    reason: str
    worsened: bool = False  # the moves bring this about, or add to it
    obstacle: Obstacle | None = None  # why its worst violation is left
    why: str = ""  # the same, in words


class Suspicion(Struct, frozen=True):
    """Something odd in a case, and the elements that show it."""

    text: str
    elements: list[str]


def where_short(buses: list[ShortBus], describe: Callable[[str], str]) -> str:
    """A clause to follow the news that there is no solution."""
    return f"; at the closest point, {buses[0].in_words(describe)}" if buses else ""


def summary(violations: list[Violation]) -> str:
    """The first in words, and a count of the rest."""
    others = f", and {len(violations) - 1} more" if len(violations) > 1 else ""
    return violations[0].clause(violations[0].element) + others
