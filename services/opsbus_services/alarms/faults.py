"""The alarms that a stability result raises."""

from collections.abc import Iterator

from opsbus.bus.outputs import Alarm, StabilityResult
from opsbus.grid.network import Network


def fault_alarms(network: Network, result: StabilityResult) -> Iterator[Alarm]:
    for fault in result.faults:
        if not fault.stable:
            kind = "unstable" if fault.outcome == "unstable" else "diverged"
            yield Alarm(
                id=f"{kind}.fault.{fault.id}",
                kind=kind,
                element=f"bus.{fault.fault_bus}",
                contingency=fault.id,
                severity="warning",
                value=fault.energy_margin,
                text=fault.in_words(network.describe),
            )


def is_about_a_fault(alarm: Alarm) -> bool:
    return alarm.id.startswith(f"{alarm.kind}.fault.")
