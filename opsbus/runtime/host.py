"""Runs services in this process, with their HTTP endpoint and, if asked, their NATS server."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import entry_points
from typing import TypeVar

from opsbus.analysis.warm_up import kernels_are_cached
from opsbus.bus.cancelling import stoppable
from opsbus.bus.connection import TROUBLE, Bus, connect
from opsbus.bus.events import Events
from opsbus.bus.model import Model, pack, unpack
from opsbus.bus.server import embedded_server
from opsbus.bus.storage import Storage, digest_of
from opsbus.errors import InputError, ServiceError
from opsbus.runtime.http import Gateway
from opsbus.runtime.metrics import Metrics
from opsbus.runtime.pool import Pool, preload
from opsbus.runtime.service import Context, Service
from opsbus.runtime.settings import Settings
from opsbus.runtime.supervisor import Supervisor

LOOK_S = 0.5

Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")


@dataclass
class Host:
    bus: Bus
    model: Model  # the one that is running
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
    preload(kind.__module__ for kind in kinds)
    async with AsyncExitStack() as stack:
        access, metrics = settings.access, Metrics(settings.grid)
        supervisor, gateway = Supervisor(kinds), Gateway(settings, metrics)
        if settings.nats is None:
            restarted = partial(metrics.count, "restarts", "nats")
            server = await stack.enter_async_context(
                embedded_server(settings.port, settings.data, restarted)
            )
            access = replace(access, url=server.url)
        overflowed = partial(metrics.count, "messages", "bus", "overflowed")
        bus = await stack.enter_async_context(connect(access, settings.grid, overflowed))
        storage = Events(bus)
        is_ready = lambda: supervisor.is_ready and bus.client.is_connected  # noqa: E731
        http_url = await stack.enter_async_context(gateway.serving(storage, is_ready))
        await _patiently(partial(storage.create, settings.copies), "storage on the bus")
        packed = pack(model) if model else await wait_for_model(storage)
        if model:
            await _patiently(partial(storage.put_model, packed), "the bus to take the model")
        host = Host(bus, model or unpack(packed), access.url, http_url)

        async def run(model: Model) -> None:
            host.model, gateway.model = model, model.network.id
            parts = model.network, model.criteria, bus, metrics, model.dynamic, gateway.pages
            await supervisor.replace(Context(settings, *parts, lambda: supervisor.has_started))

        await _compile_once(host.model)
        stack.push_async_callback(supervisor.stop)
        await run(host.model)
        try:
            async with asyncio.TaskGroup() as group:
                watch_bus = partial(_watch_bus, storage, settings, packed, run)
                watch = group.create_task(stoppable(watch_bus))
                yield host
                watch.cancel()
        except ExceptionGroup as faults:
            raise faults.exceptions[0] from None


async def _patiently(attempt: Callable[[], Awaitable[Answer]], what: str) -> Answer:
    """A cluster may be choosing its leader, or the user that may make streams may not have come."""
    told = False
    while True:
        try:
            return await stoppable(attempt)
        except TROUBLE as error:
            if not told:
                log.warning(
                    "waiting for %s: %s", what, getattr(error, "description", None) or error
                )
            told = True
            await asyncio.sleep(LOOK_S)


async def wait_for_model(storage: Storage) -> bytes:
    look = partial(_patiently, storage.get_packed_model, "the model")
    if not (packed := await look()):
        log.warning("waiting for a model on the bus, from `opsbus load`, `up` or `run --case`")
    while not packed:
        await asyncio.sleep(0.2)
        packed = await look()
    return packed


async def _compile_once(model: Model) -> None:
    """So that the workers find the kernels in the cache, and do not all compile them."""
    if not kernels_are_cached():
        with Pool(model.network) as pool:
            await asyncio.to_thread(pool.wait_until_ready)


async def _watch_bus(
    storage: Events, settings: Settings, packed: bytes, run: Callable[[Model], Awaitable[None]]
) -> None:
    """Takes up each new model, and makes again what a server forgets when it restarts."""
    client, reconnects, digest = storage.bus.client, 0, digest_of(packed)
    while not client.is_closed:
        await asyncio.sleep(LOOK_S)
        try:
            with suppress(*TROUBLE):
                if reconnects != (count := client.stats["reconnects"]):
                    await storage.create(settings.copies)
                    reconnects = count
                if not (stored := await storage.model_digest()):
                    await storage.put_model(packed)
                elif stored != digest and (new := await storage.get_packed_model()):
                    digest, model = digest_of(new), unpack(new)
                    log.warning("loading the model %s (%s)", model.network.id, model.network.name)
                    packed = new
                    await run(model)
        except InputError as error:
            log.error("%s", error)
            reconnects = client.stats["reconnects"]
    raise ServiceError(f"the NATS server has closed the connection: {client.last_error}")
