"""From the optimum of a linear program to actions that a person can carry out.

They must be few, large enough to be worth a call, and on the steps of their dials. Each of those
choices is tried in the linear program, and the best is kept.
"""

import heapq
import math
from collections.abc import Container

import numpy as np

from opsbus.analysis.remedial.remedies import Ranges
from opsbus.arrays import Bools
from opsbus.numerics.linear_program import Interval, LeastMove, Solution

Bounds = dict[int, Interval]

# One action less is worth this share of all the MW moved, up to MOST_FOR_FEWER in all.
FOR_ONE_FEWER = 0.015
MOST_FOR_FEWER = 0.03
HANDFUL = 10  # actions
MOST_TRIED = 40  # removals, at one time
MOST_EXCHANGES = 4
HELPER_DEPTH = 3  # a new action may need another to undo its harm, and that one a third


class Selection:
    def __init__(
        self, program: LeastMove, ranges: Ranges, units: list[frozenset[int]], most: float
    ) -> None:
        self.program = program
        self.ranges = ranges
        self.units = units
        self.most = most
        self.required = np.flatnonzero((ranges.low > 0) | (ranges.high < 0)).tolist()
        for variable in self.required:
            program.admit(variable, *self._whole(variable))

    def unlimited(self) -> Solution:
        return self.program.solve_with_any(self.ranges.low, self.ranges.high)

    def count(self, solution: Solution) -> int:
        return len(frozenset().union(*(self.units[variable] for variable in solution.moved)))

    def best_few(self, first: list[int]) -> Solution:
        """Within the cap. By turns it admits promising actions, and drops the least useful."""
        self.admit_only(first)
        best = self._within_the_cap(self.program.solve())
        kept = dict(self.program.bounds)
        for _ in range(MOST_EXCHANGES):
            solution = self._within_the_cap(self._with_more(best, among=True))
            if solution.objective >= best.objective * (1 - 1e-4):
                break
            best = solution
            kept = dict(self.program.bounds)
        self.program.admit_only(kept)
        return self.program.solve()

    def admit_only(self, variables: list[int]) -> None:
        self.program.admit_only({k: self._whole(k) for k in (*self.required, *variables)})

    def _with_more(self, solution: Solution, among: Bools | bool) -> Solution:
        for _ in range(HELPER_DEPTH):
            promising = self.program.promising(
                solution, self.ranges.low * among, self.ranges.high * among
            )
            if not promising:
                break
            for variable in promising:
                self.program.admit(variable, *self._whole(variable))
            solution = self.program.solve()
        return solution

    def _within_the_cap(self, solution: Solution, among: Container[int] | None = None) -> Solution:
        """A loss seldom falls when another action goes, so only the least is worked out again."""
        self._keep_the_moved(solution)
        losses = [
            (-math.inf, k) for k in self._smallest_first(solution) if among is None or k in among
        ]
        heapq.heapify(losses)
        while losses and self.count(solution) > self.most:
            variable = heapq.heappop(losses)[1]
            loss = self._loss_without(variable, solution) / len(self.units[variable])
            if losses and loss > losses[0][0]:
                heapq.heappush(losses, (loss, variable))
            else:
                self.program.dismiss(variable)
                solution = self.program.solve()
        self._keep_the_moved(solution)
        return solution

    def largest(self, solution: Solution, count: int) -> list[int]:
        return self._smallest_first(solution)[::-1][:count]

    def dialled(self, solution: Solution) -> Solution:
        """Puts settings on their steps, the largest move first, and lets the others make up."""
        outputs = [k for k in solution.moved if not self.ranges.step[k]]
        has_steps = len(outputs) < len(solution.moved)
        exact = solution.objective
        while stepped := [
            k for k in self._smallest_first(solution) if self._is_off_step(k, solution)
        ]:
            variable = stepped[-1]
            choices = [(move, move) for move in self._steps_beside(variable, solution.x[variable])]
            solution = self._best_of(variable, choices)
            solution = self.with_more_outputs(solution)
        if not has_steps or solution.objective <= (1 + MOST_FOR_FEWER) * exact:
            return solution
        # Set-points that offset each other may fit no steps, and then outputs alone do better.
        dialled = dict(self.program.bounds)
        self.admit_only(outputs)
        alone = self.with_more_outputs(self.program.solve())
        if alone.objective < solution.objective:
            return alone
        self.program.admit_only(dialled)
        return self.program.solve()

    def with_more_outputs(self, solution: Solution) -> Solution:
        """As far as the cap has room for them."""
        self._keep_the_moved(solution)
        if self.count(solution) >= self.most:
            return solution
        before = dict(self.program.bounds)
        more = self._with_more(solution, among=self.ranges.step == 0)
        more = self._within_the_cap(more, among=self.program.bounds.keys() - before.keys())
        if more.objective < solution.objective and self.count(more) <= self.most:
            return more
        self.program.admit_only(before)
        return self.program.solve()

    def pruned(self, solution: Solution) -> Solution:
        """Without the actions that save little."""
        self._keep_the_moved(solution)
        moved = self._moved(solution)
        dearest = solution.objective + MOST_FOR_FEWER * moved
        for variable in self._smallest_first(solution)[:MOST_TRIED]:
            if variable in self.program.bounds:
                allowed = min(FOR_ONE_FEWER * moved, dearest - solution.objective)
                if self._loss_without(variable, solution) <= allowed:
                    self.program.dismiss(variable)
                    solution = self.program.solve()
        return solution

    def handful(self, solution: Solution) -> Solution:
        """What voltage set-points save in MW may be spent on coming closer to ten actions."""
        if self.count(solution) <= HANDFUL:
            return solution
        kept = dict(self.program.bounds)
        is_output = self.ranges.step == 0
        self.admit_only([k for k in kept if is_output[k]])
        alone = self.program.solve_with_any(
            self.ranges.low * is_output, self.ranges.high * is_output
        )
        dearest = min(alone.objective, solution.objective + self._moved(solution))
        self.program.admit_only(kept)
        solution = self.program.solve()
        while self.count(solution) > HANDFUL:
            losses = {k: self._loss_without(k, solution) for k in self._smallest_first(solution)}
            if not losses or solution.objective + min(losses.values()) > dearest:
                break
            self.program.dismiss(min(losses, key=lambda k: losses[k]))
            solution = self.program.solve()
        return solution

    def large_enough(self, solution: Solution) -> Solution:
        least = self.ranges.least
        while small := [k for k in solution.moved if abs(solution.x[k]) < least[k] * (1 - 1e-6)]:
            variable = small[0]
            low, high = self._whole(variable)
            choices = [(least[variable], high), (low, -least[variable])]
            choices = [pair for pair in choices if low <= pair[0] <= pair[1] <= high]
            solution = self._best_of(variable, [(0.0, 0.0), *choices])
        return solution

    def _best_of(self, variable: int, choices: list[Interval]) -> Solution:
        def objective(bounds: Interval) -> float:
            self.program.admit(variable, *bounds)
            return self.program.solve().objective

        self.program.admit(variable, *min(choices, key=objective))
        return self.program.solve()

    def _is_off_step(self, variable: int, solution: Solution) -> bool:
        low, high = self.program.bounds[variable]
        return bool(self.ranges.step[variable] and low < high)

    def _steps_beside(self, variable: int, move: float) -> list[float]:
        start = self.ranges.start[variable]
        step = self.ranges.step[variable]
        low, high = self._whole(variable)
        below = math.floor((start + move) / step + 1e-6)
        moves = [number * step - start for number in range(below - 1, below + 3)]
        allowed = [
            one
            for one in moves
            if low - 1e-9 <= one <= high + 1e-9 and abs(one) >= self.ranges.least[variable]
        ]
        smaller = [one for one in allowed if one <= move][-1:]
        larger = [one for one in allowed if one > move][:1]
        return [0.0, *smaller, *larger]

    def _loss_without(self, variable: int, solution: Solution) -> float:
        bounds = self.program.bounds[variable]
        self.program.dismiss(variable)
        objective = self.program.solve().objective
        self.program.admit(variable, *bounds)
        return objective - solution.objective

    def _smallest_first(self, solution: Solution) -> list[int]:
        optional = [variable for variable in solution.moved if variable not in self.required]
        return sorted(optional, key=lambda k: self.ranges.cost[k] * abs(solution.x[k]))

    def _keep_the_moved(self, solution: Solution) -> None:
        self.program.admit_only({k: self.program.bounds[k] for k in solution.moved})

    def _moved(self, solution: Solution) -> float:
        return float(self.ranges.cost @ abs(solution.x))

    def _whole(self, variable: int) -> Interval:
        return float(self.ranges.low[variable]), float(self.ranges.high[variable])
