from pathlib import Path
from typing import Annotated

from typer import Option

from opsbus.cli.options import Case, Config, Grid, Nats, NoQLimits
from opsbus.cli.terminal import say


def simulate(
    case: Case,
    nats: Nats = None,
    grid: Grid = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of trips and load changes.")
    ] = None,
    scan_s: Annotated[float, Option(min=0.01, help="Seconds between states.")] = 1.0,
    no_q_limits: NoQLimits = False,
    config: Config = None,
) -> None:
    """Stream a grid's true state to the bus, and follow the advice that is accepted."""
    from opsbus.bus.connection import connect, without_secrets
    from opsbus.cli.live import read_model, run_until_interrupted
    from opsbus.cli.messages import announce
    from opsbus.runtime.settings import load_settings
    from opsbus_services.simulator.feed import Feed
    from opsbus_services.simulator.plant import Plant
    from opsbus_services.simulator.scenario import read_scenario

    settings = load_settings(config, nats=nats, grid=grid, q_limits=False if no_q_limits else None)
    network = read_model(case, settings).network
    events = read_scenario(scenario, network) if scenario else []
    plant = Plant(network, network.point, q_limits=settings.q_limits)
    plant.scan()  # a case without a solution is an error, not a silent feed

    async def stream() -> None:
        async with connect(settings.url, settings.grid) as bus:
            say(
                f"Streaming {network.name} to opsbus.{settings.grid}.state "
                f"at {without_secrets(settings.url)}, every {scan_s:g} s."
            )
            await Feed(
                bus, plant, scan_s, lambda text: announce("simulator", text, "blue"), events
            ).run()

    run_until_interrupted(stream())
