"""Runs services in this process, with their HTTP endpoint and, if asked, their NATS server."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import entry_points

from opsbus.analysis.warm_up import kernels_are_cached
from opsbus.bus.connection import TROUBLE, Bus, connect
from opsbus.bus.model import Model, pack
from opsbus.bus.server import Server, embedded_server
from opsbus.bus.storage import Storage
from opsbus.errors import InputError, ServiceError
from opsbus.runtime.http import Gateway
from opsbus.runtime.metrics import Metrics
from opsbus.runtime.pool import Pool
from opsbus.runtime.service import Context, Service
from opsbus.runtime.settings import Settings

log = logging.getLogger("opsbus")


@dataclass(frozen=True)
class Host:
    bus: Bus
    model: Model
    nats_url: str
    http_url: str


def find_services(names: Sequence[str] | None = None) -> list[type[Service]]:
    """The installed services with these names, or all of them."""
    installed = {entry.name: entry for entry in entry_points(group="opsbus.services")}
    for name in names or ():
        if name not in installed:
            raise InputError(
                f"there is no service {name!r}; there are: {', '.join(sorted(installed))}"
            )
    return [installed[name].load() for name in dict.fromkeys(names or installed)]


@asynccontextmanager
async def hosting(
    settings: Settings, kinds: Sequence[type[Service]], model: Model | None
) -> AsyncIterator[Host]:
    """Yields once the services are ready. Without a `model`, waits for one on the bus."""
    # A thread that gathers results must hand the interpreter back to the event loop quickly.
    sys.setswitchinterval(0.0005)
    async with AsyncExitStack() as stack:
        server, url = None, settings.nats
        if url is None:
            server = await stack.enter_async_context(embedded_server(settings.port, settings.data))
            url = server.url
        bus = await stack.enter_async_context(connect(url, settings.grid))
        storage, metrics, ready = Storage(bus), Metrics(settings.grid), False
        gateway = Gateway(settings, metrics, storage, lambda: ready and bus.client.is_connected)
        http_url = await stack.enter_async_context(gateway.serving())
        await storage.create()
        if model:
            await storage.put_model(pack(model))
        model = model or await wait_for_model(storage.get_model)

        await _compile_once(model)
        context = Context(settings, model.network, model.criteria, bus, metrics, model.dynamic)
        services = [kind(context) for kind in kinds]
        stack.push_async_callback(_stop, services)
        await asyncio.gather(*(service.start() for service in services))
        ready = True
        try:
            async with asyncio.TaskGroup() as group:
                jobs = [*(service.run() for service in services), _watch_bus(storage, server)]
                tasks = list(map(group.create_task, jobs))
                yield Host(bus, model, url, http_url)
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as faults:
            raise faults.exceptions[0] from None
        finally:
            ready = False


async def wait_for_model(look: Callable[[], Awaitable[Model | None]]) -> Model:
    if not (model := await look()):
        log.warning("waiting for a model on the bus, from `opsbus up` or `opsbus run --case`")
    while not model:
        await asyncio.sleep(0.2)
        model = await look()
    return model


async def _compile_once(model: Model) -> None:
    """So that the workers find the kernels in the cache, and do not all compile them."""
    if not kernels_are_cached():
        with Pool(model.network) as pool:
            await asyncio.to_thread(pool.wait_until_ready)


async def _watch_bus(storage: Storage, server: Server | None) -> None:
    """A server that restarts forgets the stream of latest results. Ours does not come back."""
    reconnects = 0
    while not (server and server.process.returncode is not None):
        await asyncio.sleep(0.25)
        if reconnects != (count := storage.bus.client.stats["reconnects"]):
            with suppress(*TROUBLE, InputError):
                await storage.create()
                reconnects = count
    raise ServiceError("the embedded NATS server has stopped")


async def _stop(services: list[Service]) -> None:
    await asyncio.gather(*(service.stop() for service in services), return_exceptions=True)
