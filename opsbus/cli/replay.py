import math
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from opsbus.cli.options import Config, Grid, Nats
from opsbus.cli.terminal import complain, counted, say


def replay(
    file: Annotated[Path, Argument(help="A recording, or a historian's export as CSV or XLSX.")],
    speed: Annotated[float, Option(min=0, help="Times real time; 0 is as fast as possible.")] = 1.0,
    wait: Annotated[
        Literal["contingency", "powerflow", "nothing"],
        Option(help="What each input must produce before the next is sent."),
    ] = "contingency",
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """Send recorded measurements again, to study an incident."""
    from opsbus.bus.cancelling import stoppable
    from opsbus.bus.connection import connect
    from opsbus.bus.playback import Player
    from opsbus.cli.live import run_until_interrupted, running_model
    from opsbus.formats.recording import read_entries
    from opsbus.runtime.settings import load_settings

    settings = load_settings(config, nats=nats, grid=grid)
    header, entries = read_entries(file)

    async def play() -> None:
        async with connect(settings.access, settings.grid) as bus:
            model = await running_model(bus)
            if model and header.model not in (None, *model.network.known_ids):
                complain(
                    f"{file} was recorded with another model; check that its ids still fit",
                    "warning",
                )
            player = Player(bus, speed or math.inf, wait)
            await stoppable(lambda: player.play(entries))
            say(f"Replayed {counted(player.sent, 'input')}.")
            if player.refusals:
                complain(
                    f"{len(player.refusals):,} rejected, the first because {player.refusals[0]}",
                    "warning",
                )

    run_until_interrupted(play())
