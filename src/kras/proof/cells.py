"""Decides whether whole cells of a box lie inside a region."""

from dataclasses import dataclass

import numpy as np

from kras.certificate.region import Region
from kras.inequality.kernel_form import followed
from kras.proof.affine import Affine, joined
from kras.proof.local import LocalForm, model_of, stored_storage
from kras_kernels import enclosure
from kras_kernels.graph.nodes import schedule


@dataclass(frozen=True)
class Placement:
    """Where cells lie against a region, with an entry for each."""

    inside: np.ndarray
    defined: np.ndarray  # finite and within the limits, throughout the cell
    looseness: np.ndarray  # the size of the remainder, beside a centre matrix of I
    suspects: np.ndarray  # the point most likely to lie outside


class CellTest:
    """It raises UnsupportedPrimitive for a model that has no sound enclosure.

    `relevant` are the coordinates on which the inequality depends.
    """

    def __init__(self, region: Region) -> None:
        self._region = region
        self._model = model = model_of(region.subsystem.structure)
        used = list(model.jacobian.values())
        if region.terminal:
            used += [*model.inputs[-2:], *model.outputs[-2:]]
        if region.slope:
            used.append(model.inputs[followed(region) or 0])
        needed = set(schedule(used))
        self.relevant = np.flatnonzero([node in needed for node in model.inputs[-model.moving :]])

    def examine(self, low: np.ndarray, high: np.ndarray, *, decide: bool = True) -> Placement:
        """Each row of `low` and `high` has two corners of a cell. With no `decide`, none is found inside."""
        region = self._region
        with np.errstate(all="ignore"):
            point = Affine.of(enclosure.coordinates(low, high), *low.shape)
            parameters = Affine.vectors(region.subsystem.parameters)
            inputs = joined([parameters, point], -1)
            values = self._model.over(inputs)
            defined = values.positive(self._model.beside)
            for part in (values.outputs, values.jacobian.reshaped(len(low), -1)):
                defined &= np.isfinite(part.magnitude).all(axis=1)
            form = LocalForm(region, values, point[:, -2:], region.turn)
            found = form.test(stored_storage(region, inputs), Affine.exact(region.X), decide=decide)
        suspects = np.select([found.corners > 0, found.corners < 0], [high, low], (low + high) / 2)
        return Placement(found.holds & defined, defined, found.looseness, suspects)
