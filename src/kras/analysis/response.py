"""A simulation's results."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kras.analysis.screening import require_same_study
from kras.analysis.storage import NO_STORAGE_FUNCTION, along, watch_for
from kras.errors import InputError, notify, quoted, some
from kras.files import PathLike, write_csv
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.study_file import StudySource, load_study
from kras.system.equations import Points
from kras.system.events import Event
from kras.system.simulation import integrate
from kras.system.study import Study
from kras.system.time_model import Watch
from kras.tabular import Tabular
from kras.verify.recheck import Judge

_STILL = 1e-4  # Hz, or per unit of voltage


@dataclass(frozen=True, repr=False)
class Simulation(Tabular):
    """Every array has a row for each `time`, in which an event appears twice: before it, and after.

    `storage`, `outside` and `covered` need a certificate. Between events, `storage` falls wherever `covered`
    holds. A storage matrix with a slope is held, between two events, at its value at the end of that time.
    A certificate with terminal ports has no storage function, and `storage_note` then says so.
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
    powers: dict[str, np.ndarray] = field(default_factory=dict)  # P + jQ that each device injects, p.u.
    out_of_step: dict[str, float] = field(default_factory=dict)  # when it had slipped a whole turn, s
    storage_note: str = ""

    @property
    def settled(self) -> bool:
        """Whether voltages and frequencies have all but stopped moving since the last event."""
        first = max(np.flatnonzero(np.diff(self.time) == 0), default=-1) + 1
        curves = np.array([*self.voltages.values(), *self.frequencies.values()])[:, first:]
        last_fifth = np.ptp(curves[:, -max(2, curves.shape[1] // 5) :], axis=1)
        return not self.stopped and bool(np.all(last_fifth < _STILL + 0.05 * np.ptp(curves, axis=1)))

    def table(self) -> tuple[list[str], list[tuple]]:
        """A column for each curve."""
        columns = {"time": self.time} | {f"|V| at bus {bus}": values for bus, values in self.voltages.items()}
        columns |= {f"{name} frequency deviation": values for name, values in self.frequencies.items()}
        for name, points in self.points.items():
            states = self.study.subsystem(name).device.states
            columns |= {f"{name} {state.name}": points[:, k] for k, state in enumerate(states)}
        if self.storage is not None and self.covered is not None:
            columns |= {"storage": self.storage, "covered": self.covered.astype(int)}
            columns |= {f"{name} outside": values.astype(int) for name, values in self.outside.items()}
        for name, power in self.powers.items():
            columns |= {f"{name} injected P": power.real, f"{name} injected Q": power.imag}
        return list(columns), list(zip(*(values.tolist() for values in columns.values()), strict=True))

    def save(self, path: PathLike) -> None:
        """Writes every curve as a column of a CSV file."""
        write_csv(path, *self.table())


def simulate(
    study: StudySource,
    until: float,
    events: Sequence[Event] = (),
    *,
    certificate: CertificateSource | None = None,
    steps: int = 1000,
) -> Simulation:
    """Returns the nonlinear response of `study` to `events`, from its power flow to the time `until`.

    The output has `steps` equal steps. Units' limiters act. With a `certificate`, the result also has its
    storage function, and when each subsystem is outside its region.
    """
    study = load_study(study)
    study.require_dynamics("simulate")
    given = None if certificate is None else as_certificate(certificate)
    if given:
        require_same_study(given, study)
        judge = Judge(given)
        if fault := judge.fault or judge.piece_fault:
            raise InputError(f"the certificate is not valid: {fault}")
        study = given.study
    storage_note = NO_STORAGE_FUNCTION if given and given.terminal else ""
    if storage_note:
        notify(storage_note)
        given = None
    events = [events] if isinstance(events, Event) else list(events)
    path = integrate(study, until, events, steps, watch_for(given) if given else Watch())
    model = path.model
    acting = Points.joined([snapshot.point for snapshot in path.snapshots])
    speeds = np.zeros((len(acting), len(study.equations.islands)))
    small_signal = Points(
        np.hstack([acting.values[:, model.small_signal_entries()], speeds]), acting.parameters
    )
    points = {}
    frequencies = {}
    powers = {}
    limited = []
    for subsystem in study.subsystems:
        if subsystem.structure.states:
            name = subsystem.name
            own = model.acting[name]
            parameters, z = model.equations.local(own, acting)
            outputs, _, valid = own.structure.linearise(parameters, z)
            points[name] = study.equations.local(subsystem, small_signal)[1]
            u, y = z[:, -2:] @ [1, 1j], outputs[:, -2:] @ [1, 1j]
            powers[name] = -u * y.conj() if own.device.port == "voltage" else -y * u.conj()
            if angles := [k for k, state in enumerate(own.device.states) if "angle" in state.role]:
                frequencies[name] = outputs[:, angles[0]] / (2 * np.pi)
            if own is subsystem and not valid.all():
                limited.append(quoted(name))
    if limited:
        notify(
            f"{some(limited)} went past a limit that its model does not enforce, "
            "so the real response differs from there on"
        )
    magnitudes = np.linalg.norm(acting.values[:, model.equations.voltages], axis=2)
    voltages = {bus: magnitudes[:, node] for bus, node in study.network.position.items()}
    time = np.array([snapshot.time for snapshot in path.snapshots])
    storage, outside, covered = along(given, path, small_signal) if given else (None, {}, None)
    return Simulation(
        study,
        time,
        points,
        voltages,
        frequencies,
        path.stopped,
        storage,
        outside,
        covered,
        powers,
        path.out_of_step,
        storage_note,
    )
