"""Whether a swing has been followed for long enough to be called stable.

A run is cut into windows. In each, a machine's swing is the range of its angle, and the range of
its speed, about the centre of inertia. The two are a quarter of a period apart, so a window that is
shorter than a slow mode's period cannot make both look small. Each machine is judged by itself,
because a swing that dies away in one place can hide one that grows in another.
"""

import math

import numpy as np

from opsbus.arrays import Bools, Floats

SHORTEST_WINDOW_S = 1.0
WINDOW_S = 3.0
# The most that a swing may be, as a multiple of an earlier one.
CLEARLY_DAMPED = 0.7  # of the first window's, which the fault's own transient makes larger
DAMPED = 0.95
CONSTANT = 1.02  # the method itself feeds an undamped swing a little
NOT_RISING = 1.05  # for a minor swing, which wavers as the larger ones pass energy through it
# A swing is minor below either of these shares of the largest one.
MINOR_NOW = 0.33
MINOR_AT_FIRST = 0.05
LEAST_ANGLE = math.radians(0.05)  # a smaller swing is none


def has_settled(swings: list[Floats], *, is_last: bool) -> Bools:
    """By lane, from two or more windows. Each is by machine, then angle and speed, then lane."""
    # Beats make a swing rise and fall, so it is set against the largest of several windows.
    if is_last:
        share = CONSTANT
        earlier = swings[-5:-2]
    elif len(swings) == 2:
        share = CLEARLY_DAMPED
        earlier = swings[:1]
    else:
        share = DAMPED
        earlier = swings[1:-1][-2:]
    angle = swings[-1][:, 0]
    minor = np.maximum(MINOR_NOW * angle.max(axis=0), MINOR_AT_FIRST * swings[0][:, 0].max(axis=0))
    allowed = np.where(angle < minor, NOT_RISING, share)[:, None] * np.max(earlier, axis=0)
    is_within = (swings[-1] <= allowed).all(axis=1)
    # A swing that grew until the controls' limits held it is steady too, but not stable.
    at_first = np.maximum(swings[0], swings[1])[:, 0].max(axis=0)
    is_within &= angle <= CONSTANT * at_first
    settled: Bools = (is_within | (angle < LEAST_ANGLE)).all(axis=0)
    return settled
