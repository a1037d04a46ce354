"""How well the alarm system itself performs, by the measures of ISA-18.2."""

from collections import Counter, deque

PERIOD_S = 600.0
DAY_S = 86_400.0
FLOOD_BEGINS_ABOVE = 10  # alarms in ten minutes
FLOOD_ENDS_BELOW = 5
MOST_KEPT = 100_000


class Rates:
    def __init__(self) -> None:
        self._raised = deque[tuple[float, str]](maxlen=MOST_KEPT)  # in the last day
        self._recent = deque[float](maxlen=MOST_KEPT)
        self._is_flooded = False

    def note(self, name: str, now: float) -> bool:
        """An alarm has been raised. Returns whether it begins a flood."""
        was_flooded = self.is_flooded(now)
        self._raised.append((now, name))
        self._recent.append(now)
        return self.is_flooded(now) and not was_flooded

    def in_ten_minutes(self, now: float) -> int:
        while self._recent and now - self._recent[0] > PERIOD_S:
            self._recent.popleft()
        return len(self._recent)

    def is_flooded(self, now: float) -> bool:
        count = self.in_ten_minutes(now)
        goes_on = self._is_flooded and count >= FLOOD_ENDS_BELOW
        self._is_flooded = goes_on or count > FLOOD_BEGINS_ABOVE
        return self._is_flooded

    def most_frequent(self, now: float) -> dict[str, float]:
        """The ten that were raised most often in the last day, with their counts."""
        while self._raised and now - self._raised[0][0] > DAY_S:
            self._raised.popleft()
        return dict(Counter(name for _, name in self._raised).most_common(10))
