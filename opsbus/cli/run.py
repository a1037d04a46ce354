from typing import Annotated

from typer import Argument, Option

from opsbus.cli.options import (
    Config,
    Grid,
    HttpPort,
    LiveOutages,
    Nats,
    PointsFile,
    Supplement,
    Workers,
)
from opsbus.errors import InputError


def run(
    services: Annotated[
        list[str], Argument(help="Of estimator, powerflow, contingency, opf, redispatch, alarms.")
    ],
    nats: Nats = None,
    grid: Grid = None,
    http_port: HttpPort = None,
    case: Annotated[
        str | None, Option(help="Put this case on the bus first, as the model.")
    ] = None,
    outages: LiveOutages = None,
    points: PointsFile = None,
    workers: Workers = None,
    supplement: Supplement = None,
    config: Config = None,
) -> None:
    """Run some of the services, as in a container. The model comes from the bus."""
    from opsbus.cli.live import read_model, run_until_interrupted, serve
    from opsbus.runtime.settings import load_settings

    settings = load_settings(
        config,
        nats=nats,
        grid=grid,
        supplement=supplement or None,
        http_port=http_port,
        outages=outages,
        points=points,
        workers=workers,
    )
    if not settings.nats:
        raise InputError("name the NATS server with --nats, or use `opsbus up` for an embedded one")
    if (outages or supplement) and not case:
        raise InputError("--outages and --supplement are part of the model, so they go with --case")
    run_until_interrupted(serve(settings, services, read_model(case, settings) if case else None))
