"""Cancelling that cannot be lost.

asyncio cancels a task once, and the task may never notice. Python 3.11's `wait_for` drops a
cancellation that arrives together with its result, and nats-py drops one while it flushes. A
TaskGroup then waits for that task for ever, and passes no further cancellation on to it.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Any, TypeVar

AGAIN_S = 0.2

Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")


async def stoppable(work: Callable[[], Awaitable[Answer]]) -> Answer:
    """Awaits `work()`. If cancelled, it ends the work and raises CancelledError, come what may.

    The work is cancelled repeatedly, so a clean-up that takes long belongs outside it.
    """
    task = asyncio.ensure_future(work())
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        await cancel_until_done([task])
        raise
    return task.result()


async def cancel_until_done(tasks: Collection[asyncio.Future[Any]]) -> None:
    """It does not give up when it is cancelled itself, which would leave the tasks running."""
    while not all(task.done() for task in tasks):
        for task in tasks:
            task.cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.wait(tasks, timeout=AGAIN_S)
    for task in tasks:
        if not task.cancelled() and task.exception():
            log.debug("a task failed as it was cancelled", exc_info=task.exception())
