"""Places a graph's nodes so that their distances in the plane match those along its edges.

It starts from pivot MDS (Brandes and Pich), then lowers the stress Σ w·(|x_i - x_j| - d_ij)² by
majorisation. Near pairs have terms of their own; a pivot stands in for the far nodes round it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from opsbus.arrays import Complexes, Floats, Ints

MOST_PIVOTS, PIVOT_TERMS, ROUNDS = 300, 400_000, 120


def draw_graph(size: int, first: Ints, second: Ints) -> Complexes:
    """An edge is about 1 long, and the drawing's long side is level."""
    edges = sp.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    labels = connected_components(edges, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]  # tied together, to keep islands in sight
    edges = edges + sp.csr_array(
        (np.ones(len(roots) - 1), (roots[:-1], roots[1:])), shape=(size, size)
    )
    linked = sp.csr_array(((edges + edges.T) > 0).astype(float))
    pivots, far = _pivots(linked, min(size, MOST_PIVOTS, max(30, PIVOT_TERMS // size)))
    places = _pivot_mds(far) + 0.3 * np.exp(2.4j * np.arange(size))  # twins must not coincide

    near = sp.coo_array(((linked @ linked) > 0).astype(float) + 2 * linked)
    near_d, is_pair = np.where(near.data >= 2, 1.0, 2.0), near.row != near.col
    region = np.bincount(far.argmin(axis=0), minlength=len(pivots))
    row, node = np.nonzero(far > 2)
    i, j = np.append(near.row[is_pair], node), np.append(near.col[is_pair], pivots[row])
    d = np.append(near_d[is_pair], far[row, node])
    w = np.append(np.ones(is_pair.sum()), np.minimum(region[row], far[row, node])) / d**2
    gather = sp.csr_array(
        (w / np.bincount(i, w, size)[i], (i, np.arange(len(i)))), shape=(size, len(i))
    )
    for _ in range(ROUNDS * (size > 1)):
        apart = places[i] - (other := places[j])
        places = 0.2 * places + 0.8 * (gather @ (other + apart * (d / (abs(apart) + 1e-9))))
    places -= places.mean()
    return np.asarray(places * np.exp(-0.5j * np.angle((places**2).sum())))


def _pivots(linked: sp.csr_array, count: int) -> tuple[Ints, Floats]:
    """Each is the node furthest from those before it. With their distances to every node."""
    pivots, rows, nearest = [], [], np.full(linked.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(linked, indices=pivots[-1:], unweighted=True)[0])
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _pivot_mds(far: Floats) -> Complexes:
    squares = far**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    places = np.array([1, 1j])[: len(sizes)] @ (np.sqrt(sizes[:2, None]) * axes[:2])
    return np.asarray(places * far.max() / (2 * abs(places).max() or 1))
