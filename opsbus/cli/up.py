from typing import Annotated

from typer import Option

from opsbus.cli.options import (
    LOST_LOAD_HELP,
    Area,
    Capability,
    Case,
    Cluster,
    Compensators,
    Config,
    Controls,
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
    NoQLimits,
    PointsFile,
    Port,
    Simplify,
    Supplement,
    Taps,
    UnlimitedSlack,
    Workers,
)
from opsbus.errors import InputError


def up(
    case: Case,
    grid: Grid = None,
    nats: Nats = None,
    port: Port = None,
    http_port: HttpPort = None,
    http_host: HttpHost = None,
    coordinates: Coordinates = None,
    data: Annotated[
        str | None, Option(metavar="DIR", help="Keep alarms and advice here between runs.")
    ] = None,
    outages: LiveOutages = None,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    unlimited_slack: UnlimitedSlack = False,
    max_lost_load_pct: Annotated[
        float | None, Option(help=LOST_LOAD_HELP, show_default="20")
    ] = None,
    max_actions: Annotated[
        int | None,
        Option(metavar="N", help="The most that one piece of advice changes.", show_default="10"),
    ] = None,
    min_move_mw: Annotated[
        float | None, Option(metavar="MW", help="No unit is asked for less.", show_default="1")
    ] = None,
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
    """Run every service for your grid, on an embedded NATS server unless --nats names one."""
    from opsbus.cli.live import known_command, read_model, run_until_interrupted, serve
    from opsbus.runtime.settings import load_settings

    if nats and (port is not None or data):
        raise InputError(
            "--port and --data are for the embedded server, so they do not go with --nats"
        )
    settings = load_settings(
        config,
        grid=grid,
        supplement=supplement or None,
        nats=nats,
        port=port,
        http_port=http_port,
        http_host=http_host,
        coordinates=coordinates,
        data=data,
        outages=outages,
        monitor=monitor,
        area=area or None,
        min_kv=min_kv,
        known=known,
        q_limits=False if no_q_limits else None,
        controls=controls or None,
        unlimited_slack=unlimited_slack or None,
        max_lost_load_pct=max_lost_load_pct,
        max_actions=max_actions,
        min_move_mw=min_move_mw,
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
    model = read_model(case, settings)
    hint = None if settings.known else known_command(case, settings)
    run_until_interrupted(serve(settings, None, model, hint))
