"""What the live commands share: the model, the banner, and running until interrupted."""

import asyncio
import shlex
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from typer import Exit

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.system import assemble
from opsbus.bus.access import without_secrets
from opsbus.bus.cancelling import cancel_until_done
from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.model import Model
from opsbus.bus.storage import Storage
from opsbus.cli import interrupts
from opsbus.cli.messages import KNOWN_FILE, Printer
from opsbus.cli.terminal import complain, counted, plain, say
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.cases import read_case, read_outage_list
from opsbus.formats.monitoring import load_monitoring
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria, require_outages
from opsbus.grid.topology import find_topology
from opsbus.runtime.children import end_children
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria
from opsbus.runtime.host import Host, find_services, hosting
from opsbus.runtime.settings import Settings


def run_until_interrupted(work: Coroutine[Any, Any, None], interrupted_status: int = 0) -> bool:
    """Ctrl-C or a signal to end cancels the work, which cleans up. True if it ran to its end."""

    async def interruptible() -> bool:
        loop = asyncio.get_running_loop()
        task = asyncio.create_task(work)

        def ask() -> None:
            loop.call_soon_threadsafe(task.cancel)

        interrupts.stop_with(ask, interrupted_status)
        try:
            await task
            return True
        except asyncio.CancelledError:
            return False
        finally:
            # asyncio.run would cancel the other tasks only once. Then it waits for the threads,
            # and some of those may be waiting for a fork server that is still loading.
            await cancel_until_done(asyncio.all_tasks() - {asyncio.current_task()})
            end_children(spare_tracker=True)

    has_finished = asyncio.run(interruptible())
    if interrupted_status and not has_finished:
        raise Exit(interrupted_status)
    return has_finished


def read_model(case: str, settings: Settings) -> Model:
    network = read_case(case, settings.supplement)
    for notice in (*network.notices, *find_topology(network, network.point).notices):
        complain(notice, "warning")
    outages = read_outage_list(settings.outages, network)
    criteria = Criteria(
        outages,
        settings.q_limits,
        settings.band_widening_pu,
        settings.controls,
        settings.unlimited_slack,
        settings.max_lost_load_pct,
        load_monitoring(
            network,
            monitor=settings.monitor,
            area=settings.area,
            min_kv=settings.min_kv,
            known=settings.known,
        ),
    )
    require_outages(find_topology(network, network.point), outages)
    return Model(network, criteria, dynamic=_dynamic(network, settings))


def known_command(case: str, settings: Settings) -> str:
    """The command that writes the known violations, by the same rules as these settings."""
    usual = Settings()
    words = ["opsbus", "n1", case]
    for name in ("outages", "band_widening_pu", "max_lost_load_pct", "monitor", "min_kv"):
        value = getattr(settings, name)
        if value != getattr(usual, name):
            words += [f"--{name.replace('_', '-')}", str(value)]
    tables = settings.supplement
    for table in [tables] if isinstance(tables, str) else tables:
        words += ["--supplement", table]
    for area in settings.area:
        words += ["--area", str(area)]
    words += ["--no-q-limits"] * (not settings.q_limits)
    words += ["--controls"] * settings.controls
    words += ["--unlimited-slack"] * settings.unlimited_slack
    return shlex.join([*words, "--write-known", KNOWN_FILE])


def _dynamic(network: Network, settings: Settings) -> DynamicCriteria | None:
    if not settings.dynamics:
        if settings.faults:
            raise InputError("faults can be simulated only with dynamic data; give --dynamics too")
        return None
    dynamic = load_dynamic_criteria(
        network,
        settings.dynamics,
        settings.faults,
        clearing_s=settings.clearing_s,
        horizon_s=settings.horizon_s,
        simplify=settings.simplify,
        like_andes=settings.like_andes,
    )
    notices = dynamic.notices
    with suppress(NoSolutionError):  # a bad value should stop the start, not each live run
        flow = solve_power_flow(network, network.point, q_limits=settings.q_limits)
        notices += assemble(flow, dynamic).notices
    for notice in notices:
        complain(notice, "warning")
    return dynamic


async def running_model(bus: Bus) -> Model | None:
    with suppress(*TROUBLE):  # a server without JetStream, or a user that may not read it
        return await Storage(bus).get_model()
    return None


def show_banner(host: Host) -> None:
    network = host.model.network
    size = (
        counted(len(network.buses), "bus", "buses"),
        counted(len(network.branches), "branch", "branches"),
        counted(len(network.generators), "generator"),
    )
    say(
        plain(f"opsbus is ready with {network.name}", "bold"),
        f" ({', '.join(size)}; model {network.id})",
    )
    say(f"  bus   {without_secrets(host.nats_url)}, subjects opsbus.{host.bus.grid}.*")
    say(f"  http  {host.http_url}, with the console, /metrics and /api/v1")


async def serve(
    settings: Settings, names: list[str] | None, model: Model | None, known_hint: str | None = None
) -> None:
    async with hosting(settings, find_services(names), model) as host:
        printer = Printer(host.bus, lambda name: host.model.network.describe(name), known_hint)
        await printer.show_changes()
        show_banner(host)
        say("Waiting for input. Ctrl-C stops it.")
        await asyncio.Future()
