"""The recheck of both sides of a contract: the owner's with no network, and the operator's with no model."""

from collections.abc import Mapping, Sequence

import numpy as np

from kras.certificate.claims import OperatingPoints
from kras.certificate.contract import Contract, phasors, terminal_values
from kras.certificate.model import Certificate, folded, own_matrices, top_level
from kras.devices.source import Source, SourceBehindImpedance
from kras.errors import quoted
from kras.system.equations import Points
from kras.system.frames import Frame
from kras.system.lone_device import rests_at
from kras.system.rests import injected_power
from kras.system.stand_ins import stand_ins
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.tolerances import Tolerance
from kras.verify.coupling import NetworkSides
from kras.verify.devices import judge_devices
from kras.verify.points import Finding, Status
from kras.verify.symmetry import frame_fault, framed_islands

_RESIDUAL = 1e-9  # of the size of an equation's terms


def as_lone_certificate(
    study: Study, contract: Contract, tolerances: tuple[Tolerance, ...] = ()
) -> Certificate:
    """The contract, as a certificate of a lone device in which each point has its own storage matrix."""
    (device,) = study.subsystems
    states = device.structure.states
    turn = study.symmetry.turns.get(device.name, np.zeros(states))
    return Certificate(
        study,
        contract.epsilon,
        contract.filters,
        {device.name: (np.eye(states + contract.layout.filter_states), contract.X)},
        frames=(Frame(1.0, {device.bus: 1.0}),) if contract.framed else (),
        turns={device.name: turn} if contract.framed else {},
        terminal=True,
        storage_for_each_point=True,
        requirement=contract.requirement,
        tolerances=tolerances,
    )


def judge_owner(
    study: Study, contract: Contract, wanted: np.ndarray, tolerances: tuple[Tolerance, ...] = ()
) -> list[Finding]:
    """A finding for each of the `wanted` operating points of a lone device, on the contract's base."""
    (device,) = study.subsystems
    points, found = rests_at(study, *phasors(wanted))
    found &= _rests_there(study, points, wanted)
    findings = [Finding(Status.NO_EQUILIBRIUM)] * len(wanted)
    if not len(rows := np.flatnonzero(found)):
        return findings
    certificate = as_lone_certificate(study, contract, tolerances)
    judged = judge_devices(certificate, top_level(certificate), points[rows], np.ones(len(rows)))
    for k, row in enumerate(rows.tolist()):
        margin, label = float(judged.margins.values[k, 0]), judged.variants.get((k, 0), "")
        if k in judged.faults:
            findings[row] = Finding(Status.FAULTY_MODEL, device.name, None, judged.faults[k][1])
        elif judged.margins.clear[k, 0]:
            findings[row] = Finding(Status.COVERED, device.name, margin)
        else:
            status = Status.PAST_LIMIT if margin == -np.inf else Status.OUTSIDE
            findings[row] = Finding(status, device.name, margin, label)
    return findings


def _rests_there(study: Study, points: Points, wanted: np.ndarray) -> np.ndarray:
    """Whether no state moves, and the port has the voltage and the power that were asked for."""
    (device,) = study.subsystems
    voltages, powers = phasors(wanted)
    drawn = -np.conj(powers / voltages)
    u, y = (
        np.column_stack([phasor.real, phasor.imag])
        for phasor in ((voltages, drawn) if device.device.port == "voltage" else (drawn, voltages))
    )
    parameters, z = study.equations.local(device, points)
    outputs, jacobians, _ = device.structure.linearise(parameters, z)
    with np.errstate(all="ignore"):
        sizes = (np.abs(jacobians) @ np.maximum(1, np.abs(z))[..., None])[..., 0]
        sizes[:, -2:] = 1 + sizes[:, -2:].sum(axis=1, keepdims=True)
        errors = np.abs(outputs - np.hstack([0 * z[:, :-2], y]))
        return np.all(errors <= _RESIDUAL * sizes, axis=1) & np.isclose(z[:, -2:], u, 1e-9, 1e-9).all(axis=1)


def terminal_points(study: Study, device: Subsystem, points: Points) -> np.ndarray:
    """The device's operating point at each steady state, as a contract bounds it."""
    voltages = points.values[:, study.equations.voltages[study.network.position[device.bus]]] @ [1, 1j]
    return terminal_values(voltages, injected_power(study, device, points))


class OperatorsSide:
    """The coupling inequality of `contracts`, one for each stand-in of `study`.

    `fault` says why they do not fit this grid at all, if they do not.
    """

    def __init__(self, study: Study, frames: Sequence[Frame], contracts: Mapping[str, Contract]) -> None:
        self._contracts = contracts
        first = next(iter(contracts.values()))
        self._certificate = Certificate(
            study,
            first.epsilon,
            first.filters,
            {name: (np.empty((0, 0)), contract.X) for name, contract in contracts.items()},
            frames=tuple(frames),
            turns={name: np.empty(0) for name, contract in contracts.items() if contract.framed},
            terminal=True,
            requirement=first.requirement,
        )
        self.fault = self._misfit() or frame_fault(self._certificate)

    def _misfit(self) -> str | None:
        certificate = self._certificate
        study, islands = certificate.study, framed_islands(certificate)
        for device in stand_ins(study):
            if (contract := self._contracts.get(device.name)) is None:
                return f"{quoted(device.name)} has no contract"
            wanted = {
                "name": device.name,
                "bus": device.bus,
                "port": device.device.port,
                "base_mva": study.network.base_mva,
                "frequency": study.entries.get("frequency", study.network.frequency),
                "framed": study.network.island_of(device.bus) in islands,
                "filters": certificate.filters,
                "requirement": certificate.requirement,
            }
            for key, value in wanted.items():
                if getattr(contract, key) != value:
                    what = "following_frame" if key == "framed" else key
                    return f"the contract of {quoted(device.name)} does not fit this grid in its {what}"
        for one in folded(certificate):
            infinite = isinstance(one.device, Source | SourceBehindImpedance)
            if infinite and study.network.island_of(one.bus) in islands:
                return f"{quoted(one.name)} fixes the angle, so its island may have no following frame"
        return None

    def solved(self, operating: OperatingPoints) -> np.ndarray:
        """Which of these are power flows indeed."""
        equations = self._certificate.study.equations
        with np.errstate(all="ignore"):
            small = np.abs(equations.residual(operating.points)) < _RESIDUAL * equations.sizes
        return operating.found & small[:, : equations.grid_size].all(axis=1)

    def holds(self, operating: OperatingPoints) -> np.ndarray:
        """Proves the inequality at each of these power flows."""
        sides, matrices = NetworkSides(self._certificate, operating.points), own_matrices(self._certificate)
        return np.array([sides.holds(matrices, one, k) for k, one in enumerate(operating.networks)], bool)
