"""One gang's way through the day, within the limits on its operations and its steps."""

import numpy as np

from opsbus.analysis.taps.day import Day
from opsbus.arrays import Floats, Ints


def cheapest_path(day: Day, number: int, levels: Ints, costs: Floats) -> Ints:
    """The column to take in each block's row of levels.

    A state is the operations left today, and a column. Some path must keep the limits.
    """
    gang, (blocks, width) = day.gangs[number], levels.shape
    earlier = np.vstack([np.full(width, gang.present), levels[:-1]])[:, :, None]
    steps, stays = gang.distance(earlier, levels[:, None]), earlier == levels[:, None]
    may_move = ~stays & (steps <= day.steps_allowed(number)[:, None, None])
    ways = np.array(
        [np.where(stays, 0, np.inf), np.where(may_move, day.move_costs[number], np.inf)]
    )
    ways = ways.transpose(1, 0, 2, 3).reshape(blocks, 2 * width, width) + costs[:, None]

    most = min(day.rules.max_moves, blocks)
    least = np.full((most + 2, width), np.inf)  # the last row is out of reach
    least[min(most, day.spare_moves(number))] = 0
    came_from, carried = np.zeros((blocks, most + 1, width), int), {}
    for block in range(blocks):
        if block and day.day_of[block] != day.day_of[block - 1]:
            carried[block], least[most] = least.argmin(axis=0), least.min(axis=0)
            least[:most] = np.inf
        totals = np.hstack([least[:-1], least[1:]])[:, :, None] + ways[block]
        came_from[block], least[:-1] = totals.argmin(axis=1), totals.min(axis=1)

    (left, column), path = divmod(int(least.argmin()), width), np.zeros(blocks, int)
    for block in range(blocks - 1, -1, -1):
        path[block] = column
        moved, column = divmod(int(came_from[block, left, column]), width)
        left = carried[block][column] if block in carried else left + moved
    return path


def keeps_limits(day: Day, number: int, path: Ints) -> bool:
    """For a level in each block."""
    gang = day.gangs[number]
    earlier = np.append(gang.present, path[:-1])
    by_day = np.bincount(day.day_of, earlier != path)
    return bool(
        (gang.distance(earlier, path) <= day.steps_allowed(number)).all()
        and by_day[0] <= day.spare_moves(number)
        and by_day.max() <= day.rules.max_moves
    )
