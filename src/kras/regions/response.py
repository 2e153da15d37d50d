"""A simulation's results, and what a certificate says along it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kras.certificate.model import Certificate, folded
from kras.certificate.recheck import matrix_fault
from kras.certificate.recheck_local import change_in_P, margins_at
from kras.errors import InputError, notify, quoted, some
from kras.files import PathLike, write_csv
from kras.regions.screening import require_same_study
from kras.system.equations import Points, equations_of
from kras.system.simulation import Event, Trajectory, integrate
from kras.system.study import Study


@dataclass(frozen=True, repr=False)
class Simulation:
    """Every array has a row for each `time`, in which an event appears twice: before it, and after.

    The last three fields need a certificate. Between events, `storage` falls wherever `covered` holds.
    A P with a slope is held, from one event to the next, at its value at the end of that time.
    """

    study: Study
    time: np.ndarray
    points: dict[str, np.ndarray]  # (x, u) of each device
    voltages: dict[int, np.ndarray]  # the magnitude at each bus, p.u.
    frequencies: dict[str, np.ndarray]  # the deviation of each device that has an angle, Hz
    stopped: str  # why it ended early, if it did
    storage: np.ndarray | None = None
    outside: dict[str, np.ndarray] = field(default_factory=dict)
    covered: np.ndarray | None = None

    def save(self, path: PathLike) -> None:
        columns = {"time": self.time} | {f"|V| at bus {bus}": values for bus, values in self.voltages.items()}
        columns |= {f"{name} frequency deviation": values for name, values in self.frequencies.items()}
        for name, points in self.points.items():
            states = self.study.subsystem(name).device.states
            columns |= {f"{name} {state.name}": points[:, k] for k, state in enumerate(states)}
        if self.storage is not None and self.covered is not None:
            columns |= {"storage": self.storage, "covered": self.covered.astype(int)}
            columns |= {f"{name} outside": values.astype(int) for name, values in self.outside.items()}
        write_csv(path, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))


def simulate(
    study: Study,
    until: float,
    events: Sequence[Event] = (),
    *,
    certificate: Certificate | None = None,
    steps: int = 1000,
) -> Simulation:
    """From the power flow's equilibrium to the time `until`, with output at `steps` equal steps."""
    if not equations_of(study).states:
        raise InputError(f"{study.name}: no device has states, so there is nothing to simulate")
    if certificate:
        require_same_study(certificate, study)
        if fault := matrix_fault(certificate):
            raise InputError(f"the certificate is not valid: {fault}")
        study = certificate.study
    watched = [region.subsystem for region in certificate.regions] if certificate else []
    path = integrate(study, until, list(events), steps, watched, certificate.filters if certificate else ())
    equations, points, frequencies, limited = equations_of(study), {}, {}, []
    for subsystem in study.subsystems:
        if subsystem.kind.states:
            theta, points[subsystem.name] = equations.local(subsystem, path.points)
            rates, _, valid = subsystem.kind.linearise(theta, points[subsystem.name])
            angles = [k for k, state in enumerate(subsystem.device.states) if "angle" in state.role]
            if angles:
                frequencies[subsystem.name] = rates[:, angles[0]] / (2 * np.pi)
            limited += [] if valid.all() else [quoted(subsystem.name)]
    if limited:
        notify(
            f"{some(limited)} went past a limit. Limiters are not simulated, "
            "so the real response differs from there on."
        )
    magnitudes = np.linalg.norm(path.points.values[:, equations.voltages], axis=2)
    voltages = dict(zip(study.network.position, magnitudes.T, strict=True))
    along = _along(certificate, path) if certificate else (None, {}, None)
    return Simulation(study, path.time, points, voltages, frequencies, path.stopped, *along)


def _along(
    certificate: Certificate, path: Trajectory
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    equations, count = equations_of(certificate.study), len(path.time)
    storage, inside = np.zeros(count), np.zeros((count, len(certificate.matrices)), bool)
    for rows in np.split(np.arange(count), 1 + np.flatnonzero(np.diff(path.time) == 0)):
        held = _held_at(certificate, path.points[rows[-1:]])
        for k, region in enumerate(held.regions):
            theta, z = equations.local(region.subsystem, path.points[rows])
            outputs = region.subsystem.kind.linearise(theta, z).outputs
            port = np.hstack([z[:, -2:], outputs[:, -2:]])
            filters = np.array(region.filters)[:, None] * (port[:, None] - path.filter_states[rows, k])
            rates = np.hstack([outputs[:, :-2], filters.reshape(len(z), -1)])
            storage[rows] += np.sum(rates @ region.P * rates, axis=1)
        inside[rows] = margins_at(held, path.points[rows]).clear
    slots = [equations.slots[subsystem][0] for subsystem in folded(certificate) if subsystem.is_load]
    covered = inside.all(axis=1) & np.all(path.points.parameters[:, slots] == 1, axis=1)
    return storage, dict(zip(certificate.matrices, ~inside.T, strict=True)), covered


def _held_at(certificate: Certificate, point: Points) -> Certificate:
    """With every P constant, as it is at `point`. Only then does the storage function fall."""
    equations, matrices = equations_of(certificate.study), {}
    for region in certificate.regions:
        change = change_in_P(region, *equations.local(region.subsystem, point))[0]
        matrices[region.name] = region.P + change, region.X
    return replace(certificate, matrices=matrices, slopes={})
