"""Every verdict on random small grids, against a solver that shares no code with opsbus."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_gen import PMAX, PMIN, QMAX, QMIN

import grids
import opsbus
import plain_solver
from grids import LOAD, PV, SLACK, bus, gen, line
from plain_solver import NoSolution

GRIDS_A_TEST = 100
COLLAPSING_VM = 0.8  # below it there can be several solutions, and any is far past the band


def random_grid(rng):
    """A tree with a few more lines. Each kind of limit is tight in some grids only."""
    size = rng.integers(3, 9)
    at = rng.choice(size, rng.integers(2, min(size, 4) + 1), replace=False)
    load = rng.uniform(5, 60, size) * (rng.random(size) < 0.8) + rng.random(size)
    kinds = [SLACK if k == at[0] else PV if k in at else LOAD for k in range(size)]
    reach = rng.choice([0.05, 0.1, 0.1])
    buses = [
        bus(k + 1, kinds[k], load[k], load[k] * rng.uniform(0, 0.4), band=(1 - reach, 1 + reach))
        for k in range(size)
    ]
    outputs = rng.dirichlet(np.full(len(at), 4.0)) * load.sum() * 1.01
    mw_room, mvar_room = rng.choice([0.3, 1, 2]), rng.choice([0.3, 0.6, 1.5])
    gens = []
    for k, p in zip(at, outputs, strict=True):
        most = p + load.sum() * mw_room * rng.choice([0.02, rng.random(), rng.random()])
        mvar = load.sum() * mvar_room * rng.uniform(0.1, 1, 2)
        p_range = p * rng.choice([0, 0.5, 0.98]), most
        vm = rng.uniform(1.01, 1.03)
        gens.append(gen(k + 1, p, vm=vm, p_range=p_range, q_range=(-mvar[0] / 2, mvar[1])))
    ends = [(k, rng.integers(k)) for k in range(1, size)]
    ends += [rng.choice(size, 2, replace=False) for _ in range(rng.integers(size + 2))]
    lines = []
    for start, end in ends:
        x, mva = rng.uniform(0.02, 0.12), load.sum() * rng.uniform(0.5, 1.5)
        lines.append(line(start + 1, end + 1, x, r=x / 4, b=x / 3, rates=(mva, 0, 1.1 * mva)))
    tables = (np.array(table, float) for table in (buses, gens, lines))
    blocked = [k for k in range(len(at)) if rng.random() < 0.1]
    return plain_solver.Grid(*tables, rng.random() < 0.3, blocked), (buses, gens, lines)


def as_network(folder, grid, tables):
    network = opsbus.read_case(grids.write(folder, *tables))
    blocked = np.isin(np.arange(len(grid.gen)), grid.cannot_rise)
    is_current = np.full(len(grid.branch), grid.is_current)
    return replace(
        network,
        generators=replace(network.generators, blocks_rise=blocked),
        branches=replace(network.branches, rating_is_current=is_current),
    )


def check_violations(violations, excess):
    """They must be the same, but for any within a twentieth of the tolerance's edge."""
    found = {(violation.kind, violation.element) for violation in violations}
    assert {name for name, times in excess.items() if times > 1.05} <= found
    assert found <= {name for name, times in excess.items() if times > 0.95}


def check_outage(whole, outage):
    try:
        parts, lost_mw, excess = plain_solver.after(whole, outage.id)
    except NoSolution:
        assert outage.insecure
        assert outage.outcome == "diverged" or outage.vm_min_pu < COLLAPSING_VM
        return []
    vm = np.concatenate([abs(part.v[part.buses]) for part in parts])
    assert outage.lost_load_mw == pytest.approx(lost_mw, abs=1e-6)
    assert outage.live_islands == len(parts) - 1
    if vm.min() < COLLAPSING_VM:
        assert outage.insecure
        return parts
    assert (outage.vm_min_pu, outage.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-5)
    check_violations(outage.violations, excess)
    return parts


def check_ranges(part):
    gen = part.grid.gen[part.units]
    for output, low, high in ((part.p, PMIN, PMAX), (part.q, QMIN, QMAX)):
        inside = output[part.units].clip(gen[:, low], gen[:, high])
        assert output[part.units] == pytest.approx(inside, abs=2 * plain_solver.MW_TOLERANCE)


@pytest.mark.parametrize("first_seed", range(0, 300, GRIDS_A_TEST))
def test_a_plain_solver_agrees_with_every_verdict(tmp_path, first_seed):
    seen = Counter()
    for seed in range(first_seed, first_seed + GRIDS_A_TEST):
        print("seed", seed)
        rng = np.random.default_rng(seed)
        grid, tables = random_grid(rng)
        try:
            whole, excess = plain_solver.intact(grid)
        except NoSolution:
            continue
        names = [f"branch.{k + 1}" for k in range(len(grid.branch))]
        names += [f"gen.{k + 1}" for k in range(len(grid.gen))]
        doubles = ["+".join(rng.choice(names, 2, replace=False)) for _ in range(seed % 2 * 3)]
        report = opsbus.contingencies(as_network(tmp_path, grid, tables), names + doubles)

        check_violations(report.violations, excess)
        parts = [part for one in report.contingencies for part in check_outage(whole, one)]
        violations = [v for one in [report, *report.contingencies] for v in one.violations]
        outcomes = [one.outcome for one in report.contingencies]
        assert report.secure == (not violations and "diverged" not in outcomes)
        if report.secure:
            for part in [whole, *parts]:
                check_ranges(part)
        seen.update({violation.kind for violation in violations} | {*outcomes})
        seen["secure"] += report.secure
        seen["island"] += any(one.live_islands for one in report.contingencies)
    kinds = "overload", "voltage", "reserve", "generation", "reactive", "lost_load"
    assert min(seen[name] for name in (*kinds, "diverged", "secure", "island")) >= 3, seen
