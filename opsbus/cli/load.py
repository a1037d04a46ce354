from typing import TYPE_CHECKING

from opsbus.cli.operate import on_the_bus
from opsbus.cli.options import (
    Area,
    Case,
    Config,
    Controls,
    Dynamics,
    Faults,
    Grid,
    KnownFile,
    LiveOutages,
    MinKv,
    Monitor,
    Nats,
    NoQLimits,
    Simplify,
    Supplement,
)
from opsbus.cli.terminal import say

if TYPE_CHECKING:
    from opsbus.bus.events import Events


def load(
    case: Case,
    nats: Nats = None,
    grid: Grid = None,
    outages: LiveOutages = None,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    dynamics: Dynamics = None,
    faults: Faults = None,
    simplify: Simplify = False,
    supplement: Supplement = None,
    config: Config = None,
) -> None:
    """Put a model on the bus. Running services take it up without a restart."""
    from opsbus.bus.model import pack
    from opsbus.cli.live import read_model
    from opsbus.runtime.settings import load_settings

    settings = load_settings(
        config,
        outages=outages,
        monitor=monitor,
        area=area or None,
        min_kv=min_kv,
        known=known,
        q_limits=False if no_q_limits else None,
        controls=controls or None,
        dynamics=dynamics,
        faults=faults,
        simplify=simplify or None,
        supplement=supplement or None,
    )
    model = read_model(case, settings)

    async def put(storage: "Events") -> None:
        await storage.create(settings.copies)
        await storage.put_model(pack(model))

    on_the_bus(put, config, nats, grid)
    say(f"{model.network.name} is on the bus, as the model {model.network.id}.")
