"""Sends accepted advice to the outstation, as set-point commands."""

import asyncio
import logging
import time
from collections.abc import Callable

import numpy as np

from opsbus.bus.connection import Bus
from opsbus.bus.outputs import Setpoint
from opsbus.errors import InputError
from opsbus.grid.points import PointTable
from opsbus_services.iec104.addresses import Control, controls
from opsbus_services.iec104.master import CONFIRMED, Master

LARGEST_FLOAT = float(np.finfo(np.float32).max)

log = logging.getLogger("opsbus")


class Dispatcher:
    def __init__(
        self, bus: Bus, master: Master, table: PointTable, tell: Callable[[str], None]
    ) -> None:
        self.bus, self.master, self.tell = bus, master, tell
        self.model, self._controls = table.points.network.id, controls(table)
        if not self._controls:
            raise InputError(
                "--send-setpoints needs addresses in the point table's column command_ioa"
            )
        self._accepted = asyncio.Queue[Setpoint]()
        self._sent: set[str] = set()
        self._withdrawn: set[str] = set()

    async def start(self) -> None:
        """Only advice from now on: what is stored may have been sent by an earlier run."""
        await self.bus.subscribe(Setpoint, self._take)

    async def run(self) -> None:
        while True:
            advice = await self._accepted.get()
            if advice.id in self._sent:  # a renewal
                continue
            try:
                self._check(advice)
                commands = self._commands(advice)
            except InputError as error:
                log.warning("advice %s is not sent: %s", advice.id, error)
            else:
                self._sent.add(advice.id)
                await self._send(advice, commands)

    async def _take(self, advice: Setpoint) -> None:
        if advice.status == "accepted":
            self._accepted.put_nowait(advice)
        elif advice.status == "withdrawn":
            self._withdrawn.add(advice.id)

    def _check(self, advice: Setpoint) -> None:
        if advice.model != self.model:
            raise InputError(f"it is for the model {advice.model!r}, not {self.model!r}")
        if not time.time() < advice.expires:
            raise InputError("it has expired")
        if advice.id in self._withdrawn:
            raise InputError("it has been withdrawn")
        if not self.master.is_connected:
            raise InputError("the outstation is not connected")

    def _commands(self, advice: Setpoint) -> dict[Control, float]:
        """All or none, because only the whole advice was verified."""
        wanted = {}
        for unit in advice.setpoints:
            output = f"gen.{unit.id}.p"
            if unit.delta_mw or output in self._controls:  # a condenser has only its voltage
                wanted[output] = unit.p_mw
            if unit.delta_vm_pu:
                wanted[f"bus.{unit.bus}.vm"] = unit.vm_pu
        if missing := [point for point in wanted if point not in self._controls]:
            raise InputError(f"the point table has no command_ioa for {', '.join(missing)}")
        commands = {self._controls[point]: value for point, value in wanted.items()}
        for control, value in commands.items():
            if not abs(value / control.scale) <= LARGEST_FLOAT:
                raise InputError(f"a command cannot carry {control.point} = {value:g}")
        return commands

    async def _send(self, advice: Setpoint, commands: dict[Control, float]) -> None:
        """Stops at the first failure, and leaves what to do next to the operator."""
        confirmed = 0
        try:
            for control, value in commands.items():
                self._check(advice)
                outcome = await self.master.command(control.address, value / control.scale)
                text = f"{control.point} = {value:.6g} at address {control.address} was {outcome}"
                if outcome != CONFIRMED:
                    raise InputError(text)
                confirmed += 1
                self.tell(f"advice {advice.id}: {text}")
        except InputError as error:
            log.warning(
                "advice %s is stopped with %d of %d commands confirmed: %s",
                *(advice.id, confirmed, len(commands), error),
            )
