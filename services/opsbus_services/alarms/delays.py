"""Times how long a condition has held."""

from dataclasses import dataclass
from typing import NamedTuple


class Moment(NamedTuple):
    """The newest input that has been solved, and the time now."""

    source_time: float
    received: float
    now: float


@dataclass
class _Wait:
    first: Moment
    last: Moment
    inputs: int = 1


class Delays:
    """A condition that is not asked about in one review has ended."""

    def __init__(self) -> None:
        self._waits: dict[object, _Wait] = {}
        self._asked: dict[object, _Wait] = {}
        self._moment = Moment(0, 0, 0)

    def begin_review(self, moment: Moment) -> None:
        self._waits, self._asked, self._moment = self._asked, {}, moment

    def has_lasted(self, condition: object, delay_s: float, inputs: int = 1) -> bool:
        """By the feed's clock too, so that a replay gives the same alarms at any speed.

        A feed that is slower than the delay needs only one input.
        """
        wait, (source_time, _, now) = self._wait(condition), self._moment
        elapsed_s = max(source_time - wait.first.source_time, now - wait.first.now)
        return (elapsed_s >= delay_s and wait.inputs >= inputs) or now - wait.last.now >= delay_s

    def real_s(self, condition: object) -> float:
        return self._moment.now - self._wait(condition).first.now

    def _wait(self, condition: object) -> _Wait:
        moment = self._moment
        wait = self._asked[condition] = self._waits.get(condition) or _Wait(moment, moment)
        if moment.received != wait.last.received:
            wait.last, wait.inputs = moment, wait.inputs + 1
        return wait
