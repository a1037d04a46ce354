"""Merges every input as it arrives, and solves the newest state."""

import time
from collections.abc import Callable
from typing import Any

import msgspec
from nats.aio.msg import Msg

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.resident import held
from opsbus.bus.codec import decode_input
from opsbus.bus.columns import power_flow_columns
from opsbus.bus.inputs import Generation, Input, Load, State
from opsbus.bus.outputs import Heartbeat, Output, PowerFlowResult
from opsbus.errors import InputError
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import find_topology
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver, timed
from opsbus_services.powerflow.order import TimeOrder
from opsbus_services.powerflow.updates import apply_generation, apply_load, apply_state

UPDATES: dict[str, tuple[type[Input], Callable[[LiveGrid, Any], LiveGrid]]] = {
    "load": (Load, apply_load),
    "generation": (Generation, apply_generation),
    "state": (State, apply_state),
}


def most_input_bytes(network: Network) -> int:
    """Room for a full state in indented JSON."""
    return 256 * 1024 + 200 * (len(network.buses) + len(network.generators) + len(network.branches))


class PowerFlowService(Solver[Output]):
    name = "powerflow"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.grid = LiveGrid.at(find_topology(self.network, self.network.point), self.network.point)
        self.order = TimeOrder(self.settings.stale_s)
        self.received: dict[str, float] = {}
        self.cause = Output()

    async def start(self) -> None:
        await super().start()
        # One subscription keeps a feed's order across topics, which separate ones would not.
        await self.bus.subscribe_raw("*", self._take)

    def heartbeat(self) -> Heartbeat:
        return msgspec.structs.replace(super().heartbeat(), inputs_received=self.received)

    async def _take(self, raw: Msg) -> None:
        topic, now, message = raw.subject.rpartition(".")[2], time.time(), None
        if topic not in UPDATES:
            return
        kind, apply = UPDATES[topic]
        try:
            message = decode_input(raw.data, kind, most_input_bytes(self.network))
            if message.model not in (None, self.network.id):
                raise InputError(
                    f"it is for the model {message.model!r}, and {self.network.id!r} is running"
                )
            self.order.check((topic, message.source), message.time, now)
            self.grid = apply(self.grid, message)
        except InputError as error:
            await self.reject(raw, error, message.time if message else None)
            return
        self.order.accept((topic, message.source), message.time, now)
        self.received[topic], self.cause = now, Output(source_time=message.time, received=now)
        self.metrics.count_message("accepted")
        self.jobs.put(self.cause)

    async def work(self, job: Output) -> None:
        grid, cause = self.grid, self.cause
        result, solved = await self.in_pool(
            solve, self.network.id, grid.point, self.criteria.q_limits
        )
        await self.publish_result(result, cause)
        if solved and self.grid.point.vm is grid.point.vm:  # unless a newer state has come
            self.grid = self.grid.starting_from(solved)


def solve(
    model: str, point: OperatingPoint, q_limits: bool
) -> tuple[PowerFlowResult, OperatingPoint | None]:
    flow, outcome = timed(lambda: solve_power_flow(held(model), point, q_limits=q_limits))
    if not flow:
        return PowerFlowResult(**outcome), None
    return PowerFlowResult(**outcome, **power_flow_columns(flow)), flow.point
