"""A token bucket."""

import time


class RateLimit:
    """It admits a second's worth at once."""

    def __init__(self, per_s: float) -> None:
        self._per_s, self._tokens, self._at = per_s, per_s, time.monotonic()

    def admits(self) -> bool:
        now = time.monotonic()
        self._tokens, self._at = (
            min(self._per_s, self._tokens + (now - self._at) * self._per_s),
            now,
        )
        is_admitted = self._tokens >= 1
        self._tokens -= is_admitted
        return is_admitted
