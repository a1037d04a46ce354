import asyncio
from typing import TYPE_CHECKING, Annotated

import msgspec
from typer import Argument, Option

from opsbus.cli.options import Config, Grid, Nats
from opsbus.cli.study import print_json
from opsbus.cli.terminal import complain
from opsbus.errors import InputError

if TYPE_CHECKING:
    from opsbus.runtime.settings import Settings


def watch(
    topics: Annotated[
        list[str] | None, Argument(help="Such as alarm or setpoint. By default, every output.")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="One JSON object a line, with its topic.")
    ] = False,
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """Print what is published, starting with the latest of each topic."""
    from opsbus.bus.topics import EVENTS, LATEST, OUTPUTS
    from opsbus.cli.live import run_until_interrupted
    from opsbus.runtime.settings import load_settings

    for topic in topics or ():
        if topic not in OUTPUTS:
            raise InputError(f"there is no output {topic!r}; there are: {', '.join(OUTPUTS)}")
    settings = load_settings(config, nats=nats, grid=grid)
    run_until_interrupted(_watch(settings, topics or [*LATEST, *EVENTS], as_json=as_json))


async def _watch(settings: "Settings", topics: list[str], *, as_json: bool) -> None:
    from opsbus.bus.connection import connect
    from opsbus.bus.events import Events
    from opsbus.bus.outputs import Output
    from opsbus.bus.topics import OUTPUTS, TOPIC_OF
    from opsbus.cli.live import running_model
    from opsbus.cli.messages import Printer

    async with connect(settings.access, settings.grid) as bus:
        storage, arrived = Events(bus), asyncio.Queue[Output](maxsize=100)
        for topic in dict.fromkeys(topics):
            await bus.subscribe(OUTPUTS[topic], arrived.put)
        if not (model := await running_model(bus)):
            complain(f"no service has run for the grid {settings.grid!r} on this bus yet", "note")
        printer = Printer(bus, model.network.describe if model else str)
        stored = await storage.current(topics) if model else []
        while message := stored.pop(0) if stored else await arrived.get():
            if as_json:
                print_json({"topic": TOPIC_OF[type(message)]} | msgspec.structs.asdict(message))
            else:
                printer.show(message)
