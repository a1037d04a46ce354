"""How long to wait before starting something again."""

import time

FIRST_S, LONGEST_S, STEADY_S = 0.25, 30.0, 60.0


class Backoff:
    """Each wait is twice the last, until the thing has run steadily for a while."""

    def __init__(self) -> None:
        self._wait_s, self._started = 0.0, time.monotonic()

    def next_s(self) -> float:
        is_steady = time.monotonic() - self._started > STEADY_S
        self._wait_s = min(max(FIRST_S, 0 if is_steady else 2 * self._wait_s), LONGEST_S)
        self._started = time.monotonic() + self._wait_s
        return self._wait_s
