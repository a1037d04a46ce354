"""From each bus's net injection to its load and its units' outputs."""

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.sharing import split_by_capacity
from opsbus.grid.topology import Topology


def has_load(network: Network, point: OperatingPoint) -> Bools:
    """A link counts, so that a change in its flow is taken as one in load."""
    case, buses = network.point, network.buses
    loads = case.load_p, case.load_q, point.load_p, point.load_q, buses.link_p, buses.link_q
    loaded: Bools = np.any(loads, axis=0)
    return loaded


def split_injection(
    topology: Topology, injection: Floats, load: Floats, load_may_change: Bools, given: Floats
) -> tuple[Floats, Floats]:
    """Loads and outputs that add up to the injections. `given` is NaN for an unknown output.

    Units of unknown output take up the difference; else the load does; else the other units.
    """
    network, running = topology.network, topology.running
    gen, unknown = np.nan_to_num(given) * running, running & np.isnan(given)
    all_given = network.at_buses(unknown) == 0
    load_takes = load_may_change & all_given & topology.energised
    load = np.where(load_takes, network.at_buses(gen) - injection, load)
    takers = unknown | (running & all_given[network.generators.bus])
    return load, gen + split_by_capacity(network, takers, injection + load - network.at_buses(gen))
