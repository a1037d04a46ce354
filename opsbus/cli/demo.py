import socket
from typing import Annotated

from msgspec.structs import replace
from typer import Argument, Option

from opsbus.cli.options import (
    CASE_HELP,
    Area,
    Config,
    Grid,
    HttpPort,
    KnownFile,
    LiveOutages,
    MinKv,
    Monitor,
    Nats,
    Port,
    Supplement,
)
from opsbus.errors import InputError


def demo(
    case: Annotated[str, Argument(metavar="CASE", help=CASE_HELP)] = "demo30",
    once: Annotated[
        bool, Option("--once", help="Stop once the advice has cleared the incident.")
    ] = False,
    stability: Annotated[
        bool, Option("--stability", help="Another incident: rising load makes a fault unstable.")
    ] = False,
    manual: Annotated[
        bool, Option("--manual", help="Leave the advice for you to accept, in the console.")
    ] = False,
    grid: Grid = None,
    nats: Nats = None,
    port: Port = None,
    http_port: HttpPort = None,
    outages: LiveOutages = None,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    supplement: Supplement = None,
    config: Config = None,
) -> None:
    """Watch the whole loop: a line trips, and verified advice clears the alarm."""
    from opsbus.cli.demo_script import play
    from opsbus.cli.live import read_model, run_until_interrupted
    from opsbus.runtime.settings import Settings, load_settings

    usual = Settings()
    ports = _or_any(usual.port), _or_any(usual.http_port)
    # The demo's lines carry tens of MW, so its meters are finer than a large grid's.
    defaults = Settings(port=ports[0], http_port=ports[1], sigma_mw=0.2, sigma_vm_pu=0.002)
    if stability:
        if case != "demo30":
            raise InputError("the stability demo has a grid of its own, so it takes no CASE")
        defaults = replace(defaults, dynamics="demo30_machines", faults="demo30_faults")
    settings = load_settings(
        config,
        defaults,
        grid=grid,
        supplement=supplement or None,
        nats=nats,
        port=port,
        http_port=http_port,
        outages=outages,
        monitor=monitor,
        area=area or None,
        min_kv=min_kv,
        known=known,
    )
    played = play(
        settings, read_model(case, settings), once=once, stability=stability, manual=manual
    )
    run_until_interrupted(played, interrupted_status=130 if once else 0)


def _or_any(port: int) -> int:
    """The demo takes another port if its usual one is in use."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port
