"""Tells numbers that are in the wrong unit, or have the wrong sign, by comparing with the model.

Such numbers can agree with one another perfectly, so no residual shows them. A grid's powers do
not move by a factor of a hundred, though, and its loads do not all turn round together.
Each function returns a reason with its cure, or "" if it finds nothing.
"""

from functools import lru_cache

import numpy as np

from opsbus.analysis.estimation.readings import true_readings
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.points import Points
from opsbus.grid.topology import Topology

# Shares of the model's own values.
LEAST_LOAD = 0.15  # no night is lighter
MOST_LOAD = 150.0  # a thousand times that: kW
NO_LOAD = 0.05
# Shares of a group's power that must be wrong in the same way.
AN_AREA = 0.25
NEARLY_ALL = 0.8
ALL = 0.95
ABOVE_NOISE = 4  # sigmas; the sign and the size of a smaller value tell nothing
LEAST_WRONG = 3  # one or two values are a bad meter, or a plant that is idle

IN_THE_TABLE = "or let `scale` and `sign` in the point table (--points) convert them"


def wrong_powers(
    what: str, values: Floats, usual: Floats, base_mva: float, unit: str, share: float = NEARLY_ALL
) -> str:
    """`usual` holds the model's values. The wrong ones must make up `share` of those."""
    known = np.isfinite(values) & (usual != 0)
    ratio = values[known] / usual[known]
    weight = abs(usual[known])

    def are_many(wrong: Bools, share: float) -> bool:
        is_enough = wrong.sum() >= min(LEAST_WRONG, len(wrong))
        return bool(is_enough and weight[wrong].sum() > share * weight.sum())

    if base_mva >= 10 and are_many(
        (ratio != 0) & (abs(ratio) < min(LEAST_LOAD, 3 / base_mva)), share
    ):
        return (
            f"{what} are far smaller than the model's. Are they in per unit? "
            f"Send {unit}: multiply them by {base_mva:g}"
        )
    if are_many(abs(ratio) > MOST_LOAD, share):
        return (
            f"{what} are far larger than the model's. Are they in k{unit[1:]} or {unit[1:]}? "
            f"Send {unit}"
        )
    if are_many(ratio < -LEAST_LOAD, ALL):
        return f"{what} have the opposite sign to the model's. Is it reversed? Negate them"
    return ""


def wrong_injections(topology: Topology, point: OperatingPoint) -> str:
    """For the loads and outputs of an operating point."""
    network = topology.network
    model = network.point
    base = network.base_mva
    live = topology.energised
    # The slack's output is not scheduled, and a lone unit may well be idle or pumping.
    units = topology.running & ~topology.slack[network.generators.bus] & (model.gen_p != 0)
    units &= units.sum() > 1
    # One or two loads may well turn capacitive.
    reactive = live & (np.count_nonzero(model.load_q[live]) >= LEAST_WRONG)
    return (
        wrong_powers("the loads", point.load_p[live], model.load_p[live], base, "MW", AN_AREA)
        or _no_demand(topology, point)
        or wrong_powers(
            "the reactive loads", point.load_q[reactive], model.load_q[reactive], base, "Mvar"
        )
        or wrong_powers("the units' outputs", point.gen_p[units], model.gen_p[units], base, "MW")
    )


def telling_buses(topology: Topology) -> Bools:
    """Those without a unit, whose voltages show their load; or all, if those carry too little."""
    network = topology.network
    load = abs(network.point.load_p) * topology.energised
    plain = topology.energised & (network.at_buses(topology.running) == 0)
    return plain if load[plain].sum() > AN_AREA * load.sum() else topology.energised


def _no_demand(topology: Topology, point: OperatingPoint) -> str:
    network = topology.network
    buses = telling_buses(topology) & (network.point.load_p > 0)
    usual = network.point.load_p[buses].sum()
    if not usual or (share := point.load_p[buses].sum() / usual) > NO_LOAD:
        return ""
    if share < -NO_LOAD:
        return "the demand is negative. Is the sign of the loads, or of the angles, reversed?"
    return (
        f"the demand is {abs(share):.1%} of the model's. Are powers in per unit, angles in "
        "radians, or meters dead? Send MW and degrees"
    )


def wrong_voltages(network: Network, buses: Ints, values: Floats) -> str:
    """If most of the voltages at these buses are far above 1 pu."""
    high = values >= 2
    if 2 * high.sum() <= len(values):
        return ""
    base_kv = network.buses.base_kv[buses][high]
    values = values[high]

    def are_near(nominal: Floats | float) -> float:
        return float(np.mean(abs(values - nominal) < 0.2 * nominal))

    example = f"bus {network.buses.id[buses][high][0]} reads {values[0]:.6g}"
    if are_near(100) > max(0.5, are_near(base_kv)):
        return f"the voltages look like per cent ({example}). Send per unit: divide them by 100"
    unit = "volts" if np.median(values) > 2000 else "kV"
    return (
        f"the voltages look like {unit} ({example}). "
        f"Send per unit: divide each by its bus's base {unit}, or send kV as points like bus.1.kv"
    )


def wrong_readings(points: Points, values: Floats, sigma: Floats) -> str:
    """For measurements by slot, each in its point's unit. It solves the model, the first time."""
    network = points.network
    usual = _model_readings(points)
    plain = network.at_buses(network.point.gen_online) == 0
    groups = [
        ("the buses' injections", "MW", ["bus.p"]),
        ("the active flows", "MW", ["branch.p_from", "branch.p_to"]),
        ("the units' outputs", "MW", ["gen.p"]),
        ("the buses' reactive injections", "Mvar", ["bus.q"]),
        ("the reactive flows", "Mvar", ["branch.q_from", "branch.q_to"]),
    ]
    for what, unit, kinds in groups:
        chosen = points.of_kinds(*kinds) & np.isfinite(values) & (abs(usual) > ABOVE_NOISE * sigma)
        for kind in ("bus.p", "bus.q"):  # a feed may reverse only the loads
            chosen[points.span[kind]] &= plain
        if chosen.sum() >= LEAST_WRONG and (
            reason := wrong_powers(what, values[chosen], usual[chosen], network.base_mva, unit)
        ):
            return f"{reason}, {IN_THE_TABLE}"
    angles = points.span["bus.va"]
    return _wrong_angles(values[angles], usual[angles])


def _wrong_angles(values: Floats, usual: Floats) -> str:
    known = np.isfinite(values)
    if known.sum() < 2 or not 0 < np.ptp(values[known]) < NO_LOAD * np.ptp(usual[known]):
        return ""
    return f"the angles hardly differ. Are they in radians? Send degrees, {IN_THE_TABLE}"


@lru_cache(maxsize=4)
def _model_readings(points: Points) -> Floats:
    """Zero, which tells nothing, if the model has no solution."""
    network = points.network
    try:
        readings = true_readings(points, solve_power_flow(network, network.point, q_limits=False))
    except NoSolutionError:
        return np.zeros(len(points))
    return readings.round(4)  # what is zero but for rounding has no sign
