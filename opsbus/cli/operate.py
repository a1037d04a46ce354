"""What an operator does from the command line: read the alarms and the history, and answer them."""

import getpass
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from opsbus.cli.options import AllRows, AsJson, Config, Grid, Nats
from opsbus.cli.study import first, print_json
from opsbus.cli.terminal import plain, say, table
from opsbus.errors import ServiceError

if TYPE_CHECKING:
    from opsbus.bus.events import Events

Answer = TypeVar("Answer")
User = Annotated[
    str | None, Option(metavar="NAME", help="For the record.", show_default="your login")
]


def on_the_bus(
    work: Callable[["Events"], Awaitable[Answer]],
    config: Path | None,
    nats: str | None,
    grid: str | None,
) -> Answer:
    import asyncio

    from opsbus.bus.connection import TROUBLE, connect
    from opsbus.bus.events import Events
    from opsbus.runtime.settings import load_settings

    async def connected() -> Answer:
        settings = load_settings(config, nats=nats, grid=grid)
        async with connect(settings.access, settings.grid) as bus:
            try:
                return await work(Events(bus))
            except TROUBLE:
                raise ServiceError(
                    f"nothing answers for the grid {bus.grid!r}; is `opsbus up` running?"
                ) from None

    return asyncio.run(connected())


def _when(seconds: float | None) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds)) if seconds else ""


def alarms(
    as_json: AsJson = False,
    every: AllRows = False,
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """List the alarms that are active, shelved, or returned but not acknowledged."""
    listed = on_the_bus(lambda events: events.alarm_list(), config, nats, grid).ranked(
        only_active=False
    )
    if as_json:
        return print_json(listed)
    shown, left_out = first(listed, every=every)
    rows = [
        (
            _when(one.raised_at or one.time),
            plain(one.severity, "red" if one.severity == "critical" else "yellow")
            if one.state == "active"
            else "returned",
            one.id,
            one.text,
            f"by {one.user or 'a user'}" * one.acknowledged,
            _when(one.shelved_until),
            one.group or "",
        )
        for one in shown
    ]
    table(
        "Alarms",
        ["raised", "", "id", "text", "acknowledged", "shelved until", "group"],
        rows,
        left_out,
    )
    return None if rows else say("There are no alarms.")


def history(
    words: Annotated[
        list[str] | None, Argument(help="Only the events that hold all of these.")
    ] = None,
    limit: Annotated[int, Option(min=1, max=100_000, help="The most events to list.")] = 50,
    as_json: AsJson = False,
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """Search the stored alarms and advice, newest first."""

    async def search(events: "Events") -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        before = None
        while len(found) < limit:
            page = await events.history(" ".join(words or ()), limit - len(found), before)
            found += page.events
            if not (before := page.before):
                break
        return found

    found = on_the_bus(search, config, nats, grid)
    if as_json:
        return print_json(found)
    table("History", ["time", "event", "id", "by", "text"], map(_history_row, found))
    return None if found else say("No event matches.")


def _history_row(event: dict[str, Any]) -> tuple[str, ...]:
    what = event.get("status") or (
        "cleared" if (event["event"], event["state"]) == ("raised", "cleared") else event["event"]
    )
    user = (
        event["shelved_by"]
        if "shelved" in what
        else event["user"]
        if what in ("acknowledged", "accepted", "withdrawn")
        else ""
    )
    return (
        _when(event["time"]),
        what,
        event["id"],
        user or "",
        event.get("text") or "".join(event["reasons"][:1]),
    )


def _order(action: Any, name: str, user: str | None, where: tuple[Any, ...], **more: float) -> None:
    from opsbus.bus.inputs import Command

    with suppress(OSError, KeyError):  # a container's user may have no name
        user = user or getpass.getuser()
    command = Command(action=action, id=name, user=user or "", **more)
    if not (reply := on_the_bus(lambda events: events.bus.command(command), *where)).ok:
        raise ServiceError(reply.reason)
    say("Done.")


def _plain_order(action: str, text: str) -> Callable[..., None]:
    def order(
        name: Annotated[str, Argument(metavar="ID")],
        user: User = None,
        nats: Nats = None,
        grid: Grid = None,
        config: Config = None,
    ) -> None:
        _order(action, name, user, (config, nats, grid))

    order.__name__, order.__doc__ = action, text
    return order


acknowledge = _plain_order("acknowledge", "Acknowledge an alarm, or a whole group.")
unshelve = _plain_order("unshelve", "Take an alarm or a group off the shelf.")
accept = _plain_order("accept", "Accept the standing advice, for the plant to follow.")
dismiss = _plain_order("dismiss", "Dismiss the standing advice.")


def shelve(
    name: Annotated[str, Argument(metavar="ID")],
    minutes: Annotated[float, Option(min=0.001, max=7 * 1440, help="For how long.")] = 60,
    user: User = None,
    nats: Nats = None,
    grid: Grid = None,
    config: Config = None,
) -> None:
    """Put an alarm or a group out of sight for a while."""
    _order("shelve", name, user, (config, nats, grid), duration_s=60 * minutes)
