"""Judges operating points under a certificate or a piece, whose matrices `matrix_fault` has passed."""

import itertools
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from kras.certificate.claims import OperatingPoints
from kras.certificate.matrix_set import Piece
from kras.certificate.model import KEEP_LOADS, Certificate, with_matrices
from kras.errors import quoted
from kras.system.leaks import hidden_by_leak
from kras.system.study import Study
from kras.verify.coupling import NetworkSides
from kras.verify.devices import DeviceFindings, judge_devices

_RESIDUAL = 1e-10  # of the size of an equation's terms at the power flow


class Status(Enum):
    """What a certificate says of one operating point."""

    COVERED = auto()
    NO_EQUILIBRIUM = auto()
    LOADS_FOLDED = auto()
    FAULTY_MODEL = auto()
    PAST_LIMIT = auto()
    OUTSIDE = auto()
    AT_EDGE = auto()
    COUPLING_FAILS = auto()
    HIDDEN_BY_LEAK = auto()


@dataclass(frozen=True)
class Finding:
    """`subsystem` is the one at fault, or else the one with the least margin."""

    status: Status
    subsystem: str | None = None
    margin: float | None = None
    detail: str = ""

    @property
    def covered(self) -> bool:
        return self.status is Status.COVERED

    @property
    def cause(self) -> str:
        """Why it is not covered."""
        name = f"{quoted(self.subsystem)} {self.detail}".strip()
        margin = "" if self.margin is None else f" (margin {self.margin:.3g})"
        return {
            Status.COVERED: "",
            Status.NO_EQUILIBRIUM: "no equilibrium was found",
            Status.LOADS_FOLDED: f"the loads are folded into the network at their own value; {KEEP_LOADS}",
            Status.FAULTY_MODEL: name,
            Status.PAST_LIMIT: f"{name} is past a limit, or its model is not finite",
            Status.OUTSIDE: f"{name} is outside its region{margin}",
            Status.AT_EDGE: f"{name} is within rounding of the edge of its region{margin}",
            Status.COUPLING_FAILS: "the coupling inequality does not hold on that network",
            Status.HIDDEN_BY_LEAK: self.detail,
        }[self.status]


def judge(certificate: Certificate, piece: Piece, operating: OperatingPoints) -> list[Finding]:
    """A finding for each operating point. `piece` is one of the certificate's, or its top level."""
    study = certificate.study
    findings = [Finding(Status.NO_EQUILIBRIUM)] * len(operating)
    if not len(rows := np.flatnonzero(operating.found & _at_rest(study, operating))):
        return findings
    steady = operating[rows]
    first = with_matrices(certificate, piece.ends[0])
    devices = judge_devices(certificate, piece, steady.points, steady.loads)
    sides = NetworkSides(first, steady.points, devices.linearised)
    names = list(first.matrices)
    for k, (row, network) in enumerate(zip(rows.tolist(), steady.networks, strict=True)):
        if piece.one_network and not sides.has_own_loads(k):
            finding = Finding(Status.LOADS_FOLDED)
        elif k in devices.faults:
            finding = Finding(Status.FAULTY_MODEL, devices.faults[k][0], None, devices.faults[k][1])
        else:
            finding = _by_margins(names, devices, k)
        proved_already = piece.one_network and network is study.network
        if finding.covered and not (proved_already or sides.holds(piece.at(steady.loads[k]), network, k)):
            finding = Finding(Status.COUPLING_FAILS)
        if finding.covered and (
            fault := hidden_by_leak(study, steady.points[k : k + 1], network, certificate.requirement)
        ):
            finding = Finding(Status.HIDDEN_BY_LEAK, detail=fault)
        findings[row] = finding
    return findings


def _by_margins(names: list[str], devices: DeviceFindings, row: int) -> Finding:
    values, clear = (array[row] for array in devices.margins)
    worst = int(np.argmin(values if clear.all() else np.where(clear, np.inf, values)))
    margin = float(values[worst])
    if clear.all():
        status = Status.COVERED
    else:
        status = Status.PAST_LIMIT if margin == -np.inf else Status.OUTSIDE if margin < 0 else Status.AT_EDGE
    return Finding(status, names[worst], margin, devices.variants.get((row, worst), ""))


def _at_rest(study: Study, operating: OperatingPoints) -> np.ndarray:
    equations = study.equations
    at_rest = np.zeros(len(operating), bool)
    for _, same in itertools.groupby(range(len(operating)), lambda row: id(operating.networks[row])):
        rows = list(same)
        with np.errstate(all="ignore"):
            residual = equations.on(operating.networks[rows[0]]).residual(operating.points[rows])
        # The last equations only pick one of the turned copies of a steady state.
        at_rest[rows] = np.all(
            (np.abs(residual) < _RESIDUAL * equations.sizes)[:, : equations.grid_size], axis=1
        )
    return at_rest
