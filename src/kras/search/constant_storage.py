"""The scenarios of a model whose operating points share one storage matrix, with a slope or in a blend."""

from collections.abc import Callable

import numpy as np

from kras.certificate.matrix_set import mixed
from kras.search.linearised import Linearised, Setting
from kras.search.problem import LocalProblem

ADDED = 4


class ConstantStorage:
    """`mix` gives the weights of the ends of P for some shifts. `chosen` are the scenarios so far."""

    def __init__(self, setting: Setting, chosen: Linearised, mix: Callable[[np.ndarray], np.ndarray]) -> None:
        self.setting = setting
        self.chosen = chosen
        self._mix = mix

    def problems(self) -> list[LocalProblem]:
        return [self.setting.problem(self.chosen, self._mix(self.chosen.shifts))]

    def take(self, storages: list[np.ndarray], X: np.ndarray) -> None:
        """Keeps a solver's answer to `problems`: the ends of P for each, and those of X."""
        (self.P,), self._X = storages, X
        self._whitening = np.linalg.inv(np.linalg.cholesky(self._surplus(self.chosen[:1])[0]))

    def _surplus(self, points: Linearised) -> np.ndarray:
        share = self._mix(points.shifts)[:, -1]
        P, X = (ends[0] if len(ends) == 1 else mixed(ends[0], ends[1], share) for ends in (self.P, self._X))
        return self.setting.surplus(points, P, X)

    def largest_epsilon(self) -> float:
        """That the scenarios leave room for. It raises LinAlgError where one fails."""
        inverse = np.linalg.inv(np.linalg.cholesky(self._surplus(self.chosen)))
        sizes = np.sum(np.abs(inverse[..., : self.P.shape[-1]]) ** 2, axis=(-2, -1))
        return 1 / float(np.max(sizes, initial=1e-300))

    def scores(self, points: Linearised) -> np.ndarray:
        """The margin, measured against the first point's matrix. The plain one is flat until nearly zero."""
        whitened = self._whitening @ self._surplus(points) @ self._whitening.conj().mT
        return np.linalg.eigvalsh(whitened)[..., 0].min(axis=1)

    def add_failures(self, wanted: list[Linearised]) -> float:
        """Adds the worst of each batch, and returns the least score over that of the scenarios before."""
        least = np.inf
        bar = self.scores(self.chosen).min()
        for points in wanted:
            scores = self.scores(points)
            order = np.argsort(scores)
            least = min(least, scores.min())
            if len(weak := order[scores[order] < 0.9 * bar]):
                self.chosen += points[weak[: max(4 * ADDED, len(weak) // 4)]].spread(ADDED - 1)
        return float(least / abs(bar))

    def take_up(self, failing: Linearised) -> bool:
        """Adds the worst of these points. Says whether the next solve has anything new."""
        return self.add_failures([failing]) < 0.9
