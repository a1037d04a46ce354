from typing import Annotated

from typer import Argument, Option

from opsbus.cli.options import Config, Grid, Nats, PointsFile
from opsbus.cli.terminal import counted, say


def iec104(
    outstation: Annotated[
        str,
        Argument(
            metavar="HOST[:PORT]", help="The outstation, by default on 2404.", show_default=False
        ),
    ],
    points: PointsFile = None,
    nats: Nats = None,
    grid: Grid = None,
    common_address: Annotated[
        int, Option(min=1, max=65534, help="The station's common address of ASDU.")
    ] = 1,
    send_setpoints: Annotated[
        bool, Option("--send-setpoints", help="Send accepted advice as set-point commands.")
    ] = False,
    config: Config = None,
) -> None:
    """Bridge an IEC 60870-5-104 outstation to the bus, as its master."""
    from opsbus_services.iec104.extra import require_c104

    require_c104()

    import asyncio

    from opsbus.bus.access import without_secrets
    from opsbus.bus.cancelling import stoppable
    from opsbus.bus.connection import connect
    from opsbus.bus.model import unpack
    from opsbus.bus.storage import Storage
    from opsbus.cli.live import run_until_interrupted
    from opsbus.cli.messages import announce
    from opsbus.formats.point_table import load_point_table
    from opsbus.runtime.host import wait_for_model
    from opsbus.runtime.settings import load_settings
    from opsbus_services.iec104.addresses import monitored_rows, resolve
    from opsbus_services.iec104.bridge import Bridge
    from opsbus_services.iec104.dispatcher import Dispatcher
    from opsbus_services.iec104.master import Master

    settings = load_settings(config, nats=nats, grid=grid, points=points)
    host, port = resolve(outstation)

    def tell(text: str) -> None:
        announce("iec104", text, "blue")

    async def carry() -> None:
        async with connect(settings.access, settings.grid) as bus:
            model = unpack(await wait_for_model(Storage(bus)))
            table = load_point_table(settings.points, model.network, settings.accuracy)
            count = counted(len(monitored_rows(table)), "point")
            master = Master(host, port, common_address)
            work = [Bridge(bus, master, table, settings.point_age_s, tell).run]
            if send_setpoints:
                dispatcher = Dispatcher(bus, master, table, tell)
                await dispatcher.start()
                work.append(dispatcher.run)
            where = f"opsbus.{settings.grid}.telemetry at {without_secrets(settings.url)}"
            say(f"Bridging {count} from {master.name} to {where}.")
            say("Accepted advice is sent." if send_setpoints else "No set-points are sent.")
            async with master.running(), asyncio.TaskGroup() as tasks:
                for run in work:
                    tasks.create_task(stoppable(run))

    run_until_interrupted(carry())
