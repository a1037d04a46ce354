from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from opsbus.cli.options import Case, Config, Grid, Nats, NoQLimits, PointsFile, Supplement
from opsbus.cli.terminal import complain, say


def simulate(
    case: Case,
    nats: Nats = None,
    grid: Grid = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of trips, ramps and meter faults.")
    ] = None,
    profile: Annotated[
        Path | None, Option(metavar="FILE", help="A table of demand over time.")
    ] = None,
    points: PointsFile = None,
    scan_s: Annotated[float, Option(min=0.01, help="Simulated seconds between scans.")] = 1.0,
    speed: Annotated[float, Option(min=0.001, help="Simulated seconds for each real one.")] = 1.0,
    duration_s: Annotated[
        float | None, Option(min=0, help="Stop after this much simulated time.")
    ] = None,
    noise: Annotated[float, Option(min=0, help="The meters' noise, in sigmas.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="Of the noise.")] = 0,
    deadband: Annotated[
        float, Option(min=0, help="Report by exception: only changes of this many sigmas.")
    ] = 0.0,
    publish: Annotated[
        Literal["telemetry", "state"], Option(help="Raw measurements, or the true state.")
    ] = "telemetry",
    iec104: Annotated[
        int | None,
        Option(
            min=1, max=65535, metavar="PORT", help="Be an IEC 104 outstation, in place of NATS."
        ),
    ] = None,
    no_q_limits: NoQLimits = False,
    supplement: Supplement = None,
    config: Config = None,
) -> None:
    """Play a SCADA system: stream a grid's measurements, and follow accepted advice."""
    from opsbus.bus.access import without_secrets
    from opsbus.bus.cancelling import stoppable
    from opsbus.bus.connection import connect
    from opsbus.cli.live import read_model, run_until_interrupted, running_model
    from opsbus.cli.messages import announce
    from opsbus.errors import InputError
    from opsbus.formats.point_table import load_point_table
    from opsbus.runtime.settings import load_settings
    from opsbus_services.iec104.extra import require_c104
    from opsbus_services.simulator.bus_link import BusLink
    from opsbus_services.simulator.meters import Meters
    from opsbus_services.simulator.plant import Plant
    from opsbus_services.simulator.profile import read_profile
    from opsbus_services.simulator.scenario import read_scenario
    from opsbus_services.simulator.simulation import Simulation

    if iec104:
        require_c104()
        if nats or publish == "state":
            raise InputError("--iec104 takes the place of NATS, so drop --nats and --publish")
    settings = load_settings(
        config,
        nats=nats,
        grid=grid,
        supplement=supplement or None,
        points=points,
        q_limits=False if no_q_limits else None,
    )
    network = read_model(case, settings).network
    table = load_point_table(settings.points, network, settings.accuracy)
    shape = read_profile(profile, network) if profile else None
    plant = Plant(network, network.point, shape, q_limits=settings.q_limits)
    plant.advance(0)  # a case without a solution is an error, not a silent feed
    simulation = Simulation(
        plant,
        # An outstation has its own deadband, as it must tell a steady meter from a silent one.
        Meters(table, noise, seed, 0 if iec104 else deadband),
        lambda text: announce("simulator", text, "blue"),
        read_scenario(scenario, table) if scenario else [],
        scan_s,
        speed,
    )
    until_s = float("inf") if duration_s is None else duration_s

    async def stream() -> None:
        async with connect(settings.access, settings.grid) as bus:
            if (model := await running_model(bus)) and model.network.id != network.id:
                complain(f"the services run another model, {model.network.name}", "warning")
            link = BusLink(bus, table, as_state=publish == "state")
            await link.start()
            where = f"opsbus.{settings.grid}.{publish} at {without_secrets(settings.url)}"
            say(f"Streaming {network.name} to {where}, every {scan_s / speed:g} s.")
            await stoppable(lambda: simulation.run(link, until_s))

    async def serve(port: int) -> None:
        from opsbus_services.iec104.outstation import HOST, Outstation

        outstation = Outstation(table, port, deadband, silence_s=2 * scan_s / speed + 3)
        async with outstation.serving():
            where = f"an IEC 104 outstation at {HOST}:{port}"
            say(f"Serving {network.name} as {where}, with a scan every {scan_s / speed:g} s.")
            await stoppable(lambda: simulation.run(outstation, until_s))

    run_until_interrupted(serve(iec104) if iec104 else stream())
