"""Where and by how much a device misses its contract, as a frequency response.

A storage matrix can exist only where the supply is positive at every frequency. This only explains a
verdict, and guides the search for a worse point: the recheck has the last word.
"""

from dataclasses import dataclass

import numpy as np

from kras.certificate.contract import Contract, phasors
from kras.inequality.matrices import rates_and_port
from kras.system.local_models import local_models, turn_of
from kras.system.lone_device import rests_at
from kras.system.study import Study
from kras.system.tolerances import Variant
from kras.verify.contracts import as_lone_certificate

COARSE = np.concatenate([np.geomspace(0.01, 0.5, 8), np.geomspace(0.7, 20, 40), np.geomspace(26, 1e3, 6)])
FINE = np.geomspace(1e-3, 1e4, 1400)  # rad/s
_STEPS = 0.5, 0.25, 0.1  # of the box's width


@dataclass(frozen=True, eq=False)
class SupplyCurve:
    """The supply at one operating `point`, at each of the frequencies `hz`, for the worst input.

    It is a share of what it would be if every eigenvalue of the supply matrix were made positive. So it lies
    between -1 and 1, and the contract needs it to be above 0.
    """

    point: np.ndarray
    hz: np.ndarray
    supply: np.ndarray

    @property
    def least(self) -> float:
        """Over the frequencies."""
        return float(self.supply.min())

    @property
    def worst_hz(self) -> float:
        """Where it is least."""
        return float(self.hz[self.supply.argmin()])


def supply_curve(study: Study, contract: Contract, point: np.ndarray) -> SupplyCurve:
    """Of a lone device at one operating point."""
    return SupplyCurve(point, FINE / (2 * np.pi), supplies(study, contract, point[None], FINE)[0])


def supplies(study: Study, contract: Contract, wanted: np.ndarray, speeds: np.ndarray = COARSE) -> np.ndarray:
    """A row for each operating point, and a column for each of `speeds`, in rad/s. It is -1 with no model."""
    (device,) = study.subsystems
    points, found = rests_at(study, *phasors(wanted))
    turn = as_lone_certificate(study, contract).turns.get(device.name)
    least = np.ones((len(wanted), len(speeds)))
    local = study.equations.local(device, points)
    for model in local_models(device, *local, np.zeros(len(wanted)), [Variant(device)]):
        for side in model.sides:
            outputs, jacobians, valid = side.structure.linearise(side.parameters, side.points)
            maps = contract.layout.map_at(contract.port, side.points[:, -2:], outputs[:, -2:])
            own_turn = None if turn is None else turn_of(side.structure, device, turn)
            rates, ports = rates_and_port(jacobians, contract.filters, np, own_turn, maps)
            for row, F, W, usable in zip(model.rows, rates, ports, valid & (not model.fault), strict=True):
                own = _least_supply(contract, F, W, speeds) if usable and found[row] else -1.0
                least[row] = np.minimum(least[row], own)
    return least


def _least_supply(contract: Contract, F: np.ndarray, W: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """With a damping ratio, the response is taken along both sides of the cone's edge."""
    F, states = contract.requirement.applied(F), len(F)
    shifts = 1j * (np.append(speeds, -speeds) if np.iscomplexobj(F) else speeds) + 1e-12
    moved = np.linalg.solve(shifts[:, None, None] * np.eye(states) - F[:, :states], F[:, states:])
    values, vectors = np.linalg.eigh(contract.X)
    roots = (vectors * np.sqrt(np.abs(values))).T
    basis = np.linalg.qr(roots @ (W[:, :states] @ moved + W[:, states:]))[0]
    least = np.linalg.eigvalsh(basis.conj().mT @ (np.sign(values)[:, None] * basis))[:, 0]
    return least.reshape(-1, len(speeds)).min(axis=0)


def downhill(study: Study, contract: Contract, starts: np.ndarray) -> np.ndarray:
    """Moves the worst of some operating points to where the supply is less. Returns the points on its way."""
    box = contract.box
    scores = supplies(study, contract, starts).min(axis=1)
    way, least = [starts[scores.argmin()]], scores.min()
    moves = np.diag(box.high - box.low)[box.high > box.low]
    for step in _STEPS if len(moves) else ():
        trials = np.clip(way[-1] + step * np.vstack([moves, -moves]), box.low, box.high)
        if (scores := supplies(study, contract, trials).min(axis=1)).min() < least:
            way, least = [*way, trials[scores.argmin()]], scores.min()
    return np.array(way)
