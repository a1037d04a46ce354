import asyncio
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from opsbus.cli.options import Config, Grid, Nats
from opsbus.cli.terminal import counted, say
from opsbus.errors import InputError


def record(
    file: Annotated[Path, Argument(help="The recording to make. It must not exist yet.")],
    duration_s: Annotated[float | None, Option(min=0, help="Stop after this long.")] = None,
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """Record every measurement that is sent, to replay it later."""
    from opsbus.bus.connection import connect
    from opsbus.bus.playback import Recorder
    from opsbus.cli.live import run_until_interrupted, running_model
    from opsbus.formats.recording import Header, append
    from opsbus.runtime.settings import load_settings

    settings = load_settings(config, nats=nats, grid=grid)

    async def listen() -> None:
        async with connect(settings.access, settings.grid) as bus:
            model = await running_model(bus)
            try:
                out = file.open("xb")
            except OSError as error:
                raise InputError(f"cannot make {file}: {error.strerror}") from None
            with out:
                append(out, Header(model.network.id if model else None))
                recorder = Recorder(out)
                await bus.subscribe_raw("*", recorder.take)
                say(f"Recording to {file}. Ctrl-C stops it.")
                try:
                    for failed in (await asyncio.wait([recorder.failure], timeout=duration_s))[0]:
                        failed.result()
                finally:
                    await bus.client.close()
                    say(f"Recorded {counted(recorder.count, 'input')}.")

    run_until_interrupted(listen())
