"""What a certificate says along a simulation."""

from typing import NamedTuple

import numpy as np

from kras.analysis.extraction import held_at
from kras.certificate.model import Certificate, own_matrices, pieces_near, top_level, with_matrices
from kras.system.equations import Points
from kras.system.simulation import Trajectory
from kras.system.time_model import Snapshot, Watch
from kras.verify.coupling import NetworkSides
from kras.verify.local import margins_at
from kras.verify.symmetry import framed_islands

NO_STORAGE_FUNCTION = (
    "the certificate has terminal ports, which speak of steady states alone, so there is no storage function "
    "and no region to follow in time; certify with --ports common for those"
)


class StorageHistory(NamedTuple):
    """At each time: the storage function, which subsystems are outside their regions, and if it must fall."""

    storage: np.ndarray
    outside: dict[str, np.ndarray]
    covered: np.ndarray


def watch_for(certificate: Certificate) -> Watch:
    """What a simulation must integrate beside the grid, for this certificate and all its pieces."""
    every = [own_matrices(certificate), *(piece.ends[0] for piece in certificate.pieces)]
    names = dict.fromkeys(name for one in every for name in one.matrices)
    poles = sorted({pole for one in every for pole in one.filters})
    return Watch([certificate.study.subsystem(name) for name in names], poles, certificate.frames)


def along(certificate: Certificate, path: Trajectory, points: Points) -> StorageHistory:
    """Between two events the matrices are constant. Only then does the storage function fall."""
    watch = watch_for(certificate)
    names = [subsystem.name for subsystem in watch.subsystems]
    equations = certificate.study.equations
    time = np.array([snapshot.time for snapshot in path.snapshots])
    ports = np.array([snapshot.ports for snapshot in path.snapshots])
    filters = np.array([snapshot.filters for snapshot in path.snapshots])
    if certificate.frames:
        study, islands = certificate.study, framed_islands(certificate)
        order = [islands.index(frame.island(study.network)) for frame in study.symmetry.frames]
        angles = np.array([snapshot.frame_angles[order] for snapshot in path.snapshots])
        points = Points(equations.turned(points.values, -angles), points.parameters)
    result = StorageHistory(
        np.zeros(len(time)), {name: np.zeros(len(time), bool) for name in names}, np.zeros(len(time), bool)
    )
    for rows in np.split(np.arange(len(time)), 1 + np.flatnonzero(np.diff(time) == 0)):
        held, coupled = _matrices_for(certificate, path.snapshots[rows[-1]], points[rows[-1:]])
        inside = margins_at(held, points[rows]).clear
        result.covered[rows] = coupled & inside.all(axis=1)
        for region, column in zip(held.regions, inside.T, strict=True):
            k = names.index(region.name)
            result.outside[region.name][rows] = ~column
            rates = region.subsystem.structure.evaluate(*equations.local(region.subsystem, points[rows]))[
                :, :-2
            ]
            if region.turn is not None:
                rates = rates - ports[rows, k, -1:] * region.turn
            lags = [
                pole * (ports[rows, k] - filters[rows, k, watch.poles.index(pole)]) for pole in region.filters
            ]
            rates = np.hstack([rates, *(lag[:, : region.port.entries] for lag in lags)])
            result.storage[rows] += np.sum(rates @ region.P.real * rates, axis=1)
    return result


def _matrices_for(certificate: Certificate, last: Snapshot, point: Points) -> tuple[Certificate, bool]:
    """Those that suit the end of a stretch best, and whether their coupling inequality holds in it."""
    study = certificate.study
    pieces = pieces_near(certificate, last.load)
    if last.network is not study.network:
        pieces = [piece for piece in certificate.pieces if piece.claims.outages] + pieces
    usable = []
    for piece in (top_level(certificate), *pieces):
        held = held_at(with_matrices(certificate, piece.at(last.load)), point)
        sides = NetworkSides(held, point)
        applies = not held.terminal and (not piece.one_network or sides.has_own_loads(0))
        if applies and sides.holds(own_matrices(held), last.network, 0):
            usable.append(held)
    holding = (one for one in usable if margins_at(one, point).clear.all())
    return next(holding, usable[-1] if usable else held_at(certificate, point)), bool(usable)
