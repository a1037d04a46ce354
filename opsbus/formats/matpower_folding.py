"""Folds what the MATPOWER format cannot hold into what it can, keeping the point's solution."""

from dataclasses import replace
from typing import Any

import numpy as np

from opsbus.formats.matpower_extras import extra_matrices
from opsbus.grid.loads import Demand
from opsbus.grid.network import Network


def depends_on_solution(network: Network) -> bool:
    buses = network.buses
    return bool(np.any([buses.remote_bus >= 0, buses.current_p, buses.current_q]))


def folded(network: Network) -> Network:
    """What the writer should read: it ignores the columns that are folded in here."""
    point, branches, generators = network.point, network.branches, network.generators
    vm, load = np.where(point.vm > 0, point.vm, 1), Demand.of(network, point)
    shunts = network.shunts(point) + load.admittance.conj()
    np.add.at(
        shunts, branches.from_bus, (branches.from_g + 1j * branches.from_b) * point.branch_closed
    )
    np.add.at(shunts, branches.to_bus, (branches.to_g + 1j * branches.to_b) * point.branch_closed)
    drawn = load.constant + load.current * vm
    is_remote = (network.buses.remote_bus >= 0)[generators.bus]
    p_min, p_max = np.where(generators.is_held, point.gen_p, [generators.p_min, generators.p_max])
    return replace(
        network,
        buses=replace(network.buses, shunt_g=shunts.real.copy(), shunt_b=shunts.imag.copy()),
        generators=replace(generators, p_min=p_min, p_max=p_max),
        point=replace(
            point,
            load_p=drawn.real.copy(),
            load_q=drawn.imag.copy(),
            gen_vm=np.where(is_remote, vm[generators.bus], point.gen_vm),
        ),
    )


def losses_of_folding(network: Network) -> list[str]:
    """How a written case differs from its source, in words."""
    buses, branches = network.buses, network.branches
    changes: dict[str, list[Any]] = {
        "shunts at branch ends become bus shunts, which stay when the branch is lost": [
            *(branches.from_g, branches.from_b, branches.to_g, branches.to_b)
        ],
        "loads of constant admittance become bus shunts": [buses.admittance_p, buses.admittance_q],
        "loads of constant current become constant power": [buses.current_p, buses.current_q],
        "DC links and FACTS devices become loads": [buses.link_p, buses.link_q],
        "units that hold a remote voltage hold their own bus instead": [buses.remote_bus >= 0],
        "units that may not move get Pmin = Pmax": [network.generators.is_held],
    }
    found = [text for text, columns in changes.items() if np.any(columns)]
    if network.tap_changers or network.switched_shunts:
        found.append("tap changers and switched shunts become fixed")
    if branches.circuit:
        found.append("circuit and machine ids are left out; branches and units keep their order")
    if extra_matrices(network):
        found.append("other programs ignore the fields mpc.opsbus_*, and may give another verdict")
    return found


def caveats_of_folding(network: Network) -> list[str]:
    """What is folded in and then acts otherwise after an outage, as one caveat or none."""
    buses = network.buses
    branches = network.branches
    is_folded = {
        "line shunts": np.any([branches.from_g, branches.from_b, branches.to_g, branches.to_b]),
        "loads of constant current": np.any([buses.current_p, buses.current_q]),
        "remote voltage control": np.any(buses.remote_bus >= 0),
        "tap changers": bool(network.tap_changers),
        "switched shunts": bool(network.switched_shunts),
    }
    parts = [name for name, applies in is_folded.items() if applies]
    return [f"this copy has fixed what varies in its source ({', '.join(parts)})"] if parts else []
