"""Places the buses on a page, so that distances there follow the number of branches between them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from kras.grid.network import Network

_PIVOTS = 60
_MOST_TO_REFINE = 2500  # buses; refining takes their square in time and memory


def branch_ends(network: Network) -> np.ndarray:
    """A row for each branch, with the rows of its two buses."""
    return np.array(
        [[network.row[name.start], network.row[name.end]] for name in network.branch_names], int
    ).reshape(-1, 2)


def bus_positions(network: Network) -> np.ndarray:
    """Pivot MDS (Brandes and Pich, 2007), and then stress majorisation (Gansner, Koren and North, 2005)."""
    count = len(network.row)
    ends = branch_ends(network)
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (count, count))
    generator = np.random.default_rng(0)

    def hops(sources: np.ndarray) -> np.ndarray:
        found = shortest_path(graph, directed=False, unweighted=True, indices=sources)
        return np.where(np.isfinite(found), found, 2 + found.max(initial=0, where=np.isfinite(found)))

    squares = hops(generator.permutation(count)[:_PIVOTS]) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    positions = np.vstack([np.linalg.svd(centred, full_matrices=False)[2], np.zeros((1, count))])[:2].T
    positions = positions * np.sqrt(count * squares.mean() / 4) + generator.normal(0, 0.1, (count, 2))
    if 1 < count <= _MOST_TO_REFINE:
        inverse = (1 / (hops(np.arange(count)) + np.diag(np.full(count, np.inf)))).astype(np.float32)
        weights = inverse**2
        for _ in range(int(np.clip(1e8 / count**2, 25, 300))):
            pulls = inverse / (cdist(positions, positions).astype(np.float32) + 1e-6)
            positions = (
                (weights - pulls) @ positions + pulls.sum(axis=1)[:, None] * positions
            ) / weights.sum(axis=1)[:, None]
    return positions
