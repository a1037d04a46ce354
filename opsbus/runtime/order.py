"""Refuses inputs that are older than their feed's last, without letting a wild time block it."""

from dataclasses import dataclass

from opsbus.errors import InputError

AHEAD_S = 300.0  # a leap this long that also ends this far in the future is doubted
LEAP_S = 86_400.0  # and so is any leap this long, as in a replay of the past
RESTART_AFTER = 3  # refused inputs in rising order, once the feed has been stale
MOST_FEEDS = 1000


@dataclass
class _Feed:
    trusted: float = -float("inf")  # no input may be older
    doubted: float | None = None  # trusted once the next input follows on from it
    accepted_at: float = 0.0
    refused: tuple[float, ...] = ()


class TimeOrder:
    """A feed is one topic and source. Call `check`, and `accept` once the input has been used."""

    def __init__(self, stale_s: float) -> None:
        self._stale_s = stale_s
        self._feeds: dict[tuple[str, str], _Feed] = {}

    def check(self, key: tuple[str, str], time: float, now: float) -> None:
        feed = self._feeds.get(key)
        if not feed or time >= feed.trusted:
            return
        rising = feed.refused if feed.refused and time > feed.refused[-1] else ()
        feed.refused = (*rising[-RESTART_AFTER:], time)
        # A simulator that starts again from an earlier time must not be shut out for ever.
        if len(feed.refused) < RESTART_AFTER or now - feed.accepted_at < self._stale_s:
            raise InputError(
                f"time {time:.15g} is older than {feed.trusted:.15g}, the last from this source"
            )

    def accept(self, key: tuple[str, str], time: float, now: float) -> None:
        feed = self._feeds.pop(key, None) or _Feed()
        leap, is_first = time - feed.trusted, feed.trusted == -float("inf")
        is_wild = (leap > AHEAD_S and time > now + AHEAD_S) or (leap > LEAP_S and not is_first)
        follows_on = feed.doubted is not None and 0 < time - feed.doubted <= LEAP_S
        if is_wild and not follows_on:
            self._feeds[key] = _Feed(feed.trusted, time, now)
        else:
            self._feeds[key] = _Feed(time, None, now)
        if len(self._feeds) > MOST_FEEDS:
            del self._feeds[next(iter(self._feeds))]
