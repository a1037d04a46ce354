from typing import Annotated

from typer import Argument, Option

from opsbus.cli.options import (
    Area,
    Capability,
    Cluster,
    Compensators,
    Config,
    Coordinates,
    Dynamics,
    Faults,
    Grid,
    HttpHost,
    HttpPort,
    KnownFile,
    LiveOutages,
    MinKv,
    Monitor,
    Nats,
    PointsFile,
    Simplify,
    Supplement,
    Taps,
    Workers,
)
from opsbus.errors import InputError


def run(
    services: Annotated[
        list[str],
        Argument(help="Such as estimator, powerflow, contingency, redispatch, alarms."),
    ],
    nats: Nats = None,
    grid: Grid = None,
    http_port: HttpPort = None,
    http_host: HttpHost = None,
    coordinates: Coordinates = None,
    case: Annotated[
        str | None, Option(help="Put this case on the bus first, as the model.")
    ] = None,
    outages: LiveOutages = None,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    dynamics: Dynamics = None,
    faults: Faults = None,
    simplify: Simplify = False,
    points: PointsFile = None,
    capability: Capability = None,
    compensators: Compensators = None,
    taps: Taps = None,
    workers: Workers = None,
    cluster: Cluster = None,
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
        http_host=http_host,
        coordinates=coordinates,
        outages=outages,
        monitor=monitor,
        area=area or None,
        min_kv=min_kv,
        known=known,
        dynamics=dynamics,
        faults=faults,
        simplify=simplify or None,
        points=points,
        capability=capability,
        compensators=compensators,
        taps=taps,
        cluster=cluster,
        workers=workers,
    )
    if not settings.nats:
        raise InputError("name the NATS server with --nats, or use `opsbus up` for an embedded one")
    if (outages or supplement or dynamics or faults) and not case:
        raise InputError("outages, supplements, dynamics and faults go with --case, as the model")
    if (monitor or area or min_kv is not None or known) and not case:
        raise InputError("--monitor, --area, --min-kv and --known go with --case, as the model")
    run_until_interrupted(serve(settings, services, read_model(case, settings) if case else None))
