"""Sets of matrices, and the pieces that are made of them. None of these knows its study."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kras.certificate.claims import Claims
from kras.inequality.slope import Slope


class OtherStorage(NamedTuple):
    """A storage matrix for a model that a device has at some steady states, as with a limiter come free."""

    states: tuple[str, ...]
    P: np.ndarray


@dataclass(frozen=True, eq=False)
class MatrixSet:
    """`matrices` has the storage matrix P and the supply matrix X of each subsystem that is not folded in.

    The supply matrices act on `terminal` ports, or else on those of the common frame. With
    `storage_for_each_point`, an operating point at which the stored P fails may have one of its own.
    """

    epsilon: float
    filters: tuple[float, ...]
    matrices: dict[str, tuple[np.ndarray, np.ndarray]] = field(repr=False)
    slopes: dict[str, Slope] = field(default_factory=dict, repr=False)  # of each P that is not constant
    turns: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    terminal: bool = False
    storage_for_each_point: bool = False
    other_storages: dict[str, tuple[OtherStorage, ...]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class Piece:
    """One set of matrices, or two that are blended in proportion to the load, over `span`.

    Each blend is an ordinary certificate. What a piece folds into the network may change from one operating
    point to the next, so its coupling inequality is proved at each. Only a certificate's own matrices in the
    common frame have `one_network`, on which it is proved once.
    """

    ends: tuple[MatrixSet, ...]
    span: tuple[float, float]
    claims: Claims
    one_network: bool = False

    def shares(self, loads: Any) -> Any:
        """How much of the last end is in the blend at each load."""
        low, high = self.span
        return np.clip((loads - low) / (high - low), 0, 1) if len(self.ends) > 1 else 0.0 * loads

    def at(self, load: float) -> MatrixSet:
        """The blend at that load."""
        first = self.ends[0]
        last = self.ends[-1]
        if first is last:
            return first
        share = self.shares(load)
        matrices = {
            name: (mixed(P, last.matrices[name][0], share), mixed(X, last.matrices[name][1], share))
            for name, (P, X) in first.matrices.items()
        }
        others = {
            name: tuple(
                one._replace(P=mixed(one.P, other.P, share))
                for one, other in zip(storages, last.other_storages[name], strict=True)
            )
            for name, storages in first.other_storages.items()
        }
        return replace(
            first, matrices=matrices, other_storages=others, epsilon=min(first.epsilon, last.epsilon)
        )


def mixed(first: np.ndarray, last: np.ndarray, share: Any) -> np.ndarray:
    """With an array of shares, a stack of matrices."""
    share = np.asarray(share)[..., None, None]
    return (1 - share) * first + share * last
