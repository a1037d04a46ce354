"""A genetic search over whole numbers: roulette selection, two-point crossover and mutation."""

from collections.abc import Callable

import numpy as np

from opsbus.arrays import Floats, Ints

INDIVIDUALS, GENERATIONS = 60, 60
CROSSOVER, MUTATION = 0.6, 0.04  # the chance for a pair, and for a gene


def fittest(
    fitness: Callable[[Ints], Floats],
    low: Ints,
    high: Ints,
    random: np.random.Generator,
) -> Ints:
    """`fitness` takes a row for each individual, and is never negative. The best one lives on."""
    shape, genes = (INDIVIDUALS, len(low)), np.arange(len(low))
    population = random.integers(low, high + 1, shape)
    best = population[0]
    for _ in range(GENERATIONS):
        population[0] = best
        scores = fitness(population)
        best, shares = population[scores.argmax()].copy(), scores + 1e-300
        pairs = population[
            random.choice(INDIVIDUALS, (2, INDIVIDUALS // 2), p=shares / shares.sum())
        ]
        start, end = np.sort(random.integers(0, len(genes) + 1, (2, INDIVIDUALS // 2, 1)), axis=0)
        swapped = (start <= genes) & (genes < end) & (random.random(start.shape) < CROSSOVER)
        population = np.where(swapped, pairs[::-1], pairs).reshape(shape)
        mutated = random.random(shape) < MUTATION
        population[mutated] = random.integers(low, high + 1, shape)[mutated]
    return np.asarray(best)
