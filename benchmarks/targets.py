"""The table of speeds beside the peers, and its plot. About ten minutes.

uv run --group peers python benchmarks/targets.py [--only PART] [--plot docs/performance.svg]

Each contender has one core. A line stops the run if the two disagree.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import common  # isort: skip

import numpy as np

import opsbus
from ipopt_model import IpoptOpf
from lightsim import SETTINGS, Outages, Peer
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.powerflow.tracking import Tracker
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.numerics.interior_point import Memory
from opsbus.runtime.pool import Pool
from opsbus.runtime.worker import load_kernels

PEGASE = "case1354pegase", "case2869pegase", "case9241pegase"


class Line(NamedTuple):
    work: str
    case: str
    ours_s: float
    other_s: float
    target: float  # the least ratio of the other's time to ours

    def __str__(self) -> str:
        ratio = self.other_s / self.ours_s
        times = (
            f"{s:.3g} s" if s >= 0.1 else f"{1e3 * s:.3g} ms" for s in (self.ours_s, self.other_s)
        )
        verdict = "met" if ratio >= self.target else "**missed**"
        cells = self.work, self.case, *times, f"{ratio:.3g}", f"{self.target:g}", verdict
        return f"| {' | '.join(cells)} |"


def must_agree(what: str, apart: float, most: float) -> None:
    if not apart < most:
        raise SystemExit(f"{what} differs from the peer's by {apart:.1e}")


def factors(network: opsbus.Network, count: int) -> np.ndarray:
    """Each load moves by up to 1%, either way."""
    return np.random.default_rng(0).uniform(0.99, 1.01, (count, len(network.buses)))


def drifted(network: opsbus.Network, count: int) -> list[OperatingPoint]:
    point = network.point
    return [
        replace(point, load_p=point.load_p * k, load_q=point.load_q * k)
        for k in factors(network, count)
    ]


def outages(name: str) -> Iterator[Line]:
    network, turns = common.solved_case(name), 1 if name == PEGASE[-1] else 3
    best = min(
        SETTINGS, key=lambda setting: common.seconds(Outages(network, setting, every=32).run)
    )
    peers = [Outages(network, best) for _ in range(turns)]
    criteria = Criteria("branches", q_limits=False, unlimited_slack=True)  # the peer's rules
    unused, points = iter(peers), iter(drifted(network, turns))
    last = assess(PowerFlow.at(network, network.point), criteria)
    tracker, reports = Tracker(network, q_limits=False), []

    def cold(**rules: bool) -> None:
        """On a copy, so that nothing is kept from an earlier run."""
        reports.append(opsbus.contingencies(replace(network), "branches", **rules))

    def live() -> None:
        """What the contingency service does with a new state."""
        found = assess(tracker.solve(next(points)), criteria, earlier=last)
        found.threats(2000), found.ranked(50)

    like_peer = partial(cold, q_limits=False, unlimited_slack=True)
    *ours, theirs = common.by_turns(turns, live, like_peer, cold, lambda: next(unused).run())
    lowest = {outage.id: outage.vm_min_pu or 0 for outage in reports[0].contingencies}
    apart = max(abs(lowest[lost] - vm) for lost, vm in peers[0].lowest_voltages().items())
    must_agree("a lowest voltage", apart, 1e-6)
    yield Line("Branch outages", name, ours[2], theirs, 4)
    yield Line("By the peer's rules", name, ours[1], theirs, 10)
    yield Line("In the live loop", name, ours[0], theirs, 20)


def power_flows(name: str) -> Iterator[Line]:
    network, count = common.solved_case(name), 50
    tracker, points, rows = (
        Tracker(network, q_limits=False),
        drifted(network, count),
        factors(network, count),
    )
    peers = [Peer(network, setting) for setting in SETTINGS]
    runs = [lambda peer=peer: [peer.power_flow(row) for row in rows] for peer in peers]
    ours, *theirs = common.by_turns(
        9, lambda: [tracker.solve(point).flows for point in points], *runs
    )
    apart = abs(abs(peers[0].power_flow(rows[0])) - tracker.solve(points[0]).point.vm).max()
    must_agree("a voltage", apart, 1e-6)
    yield Line("Warm power flow", name, ours / count, min(theirs) / count, 2)


def optima(name: str) -> Iterator[Line]:
    network, memory, turns = opsbus.read_case(common.pglib_path(name)), Memory(), 5
    ipopt, points = IpoptOpf(network, "cost", tolerance=1e-7), iter(drifted(network, turns))
    must_agree(
        "the cost",
        abs(solve_opf(network, network.point, memory=memory).objective / ipopt.solve() - 1),
        1e-6,
    )
    cold, warm, theirs = common.by_turns(
        turns,
        lambda: opsbus.opf(replace(network)),
        lambda: solve_opf(network, next(points), memory=memory),
        ipopt.solve,
    )
    yield Line("OPF from cold", f"pglib {name}", cold, theirs, 3)
    yield Line("OPF again", f"pglib {name}", warm, theirs, 10)


def workers(name: str) -> Iterator[Line]:
    network = common.solved_case(name)
    run = partial(assess, PowerFlow.at(network, network.point), Criteria("branches", False))
    with Pool(network, 2) as pool:
        pool.wait_until_ready()
        two, one = common.by_turns(3, partial(run, executor=pool), run)
    yield Line("Two workers", name, two, one, 1.8)


PARTS = {
    outages: PEGASE,
    power_flows: PEGASE,
    optima: ("1354_pegase", "2000_goc", "2869_pegase"),
    workers: PEGASE[-1:],
}


def draw(lines: list[Line], path: str) -> None:
    from matplotlib import pyplot, rc

    rc("svg", fonttype="none")
    figure, axes = pyplot.subplots(figsize=(8, 0.27 * len(lines) + 1), layout="constrained")
    names, ratios = (
        [f"{one.work}, {one.case}" for one in lines],
        [one.other_s / one.ours_s for one in lines],
    )
    colours = [
        "#52708f" if ratio >= one.target else "#d9a066"
        for ratio, one in zip(ratios, lines, strict=True)
    ]
    axes.bar_label(axes.barh(names, ratios, color=colours), fmt="%.1f", padding=2, fontsize=8)
    axes.scatter(
        [one.target for one in lines], names, marker="|", s=160, color="black", label="target"
    )
    axes.set(
        xlabel="Times as fast as the other; orange misses its target", ylim=(len(lines) - 0.4, -0.6)
    )
    axes.legend(loc="lower right")
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[part.__name__ for part in PARTS])
    parser.add_argument("--plot")
    given, lines = parser.parse_args(), []
    common.print_machine("numba", "lightsim2grid", "casadi")
    load_kernels()
    print("| Work | Case | opsbus | The other | Ratio | Target | |\n|---|---|---|---|---|---|---|")
    for part, cases in PARTS.items():
        found = [
            line for case in cases if given.only in (None, part.__name__) for line in part(case)
        ]
        order = [line.work for line in found]
        lines += (found := sorted(found, key=lambda line: order.index(line.work)))
        for line in found:
            print(line, flush=True)
    if given.plot:
        draw(lines, given.plot)


if __name__ == "__main__":
    main()
