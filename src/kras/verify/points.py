"""Judges operating points under a certificate or a piece, whose matrices `matrix_fault` has passed."""

import itertools
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from kras.certificate.claims import OperatingPoints
from kras.certificate.model import KEEP_LOADS, Certificate, Piece
from kras.errors import quoted
from kras.system.equations import Points
from kras.system.study import Study
from kras.verify.coupling import coupling_holds, folded_admittances
from kras.verify.derivatives import derivative_faults
from kras.verify.local import Margins, margins_at, margins_in_piece
from kras.verify.symmetry import framed_islands, turns_with_its_port

_RESIDUAL = 1e-10  # of the size of an equation's terms at the power flow


class Status(Enum):
    COVERED = auto()
    NO_EQUILIBRIUM = auto()
    LOADS_FOLDED = auto()
    FAULTY_MODEL = auto()
    PAST_LIMIT = auto()
    OUTSIDE = auto()
    AT_EDGE = auto()
    COUPLING_FAILS = auto()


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
        name = quoted(self.subsystem)
        margin = "" if self.margin is None else f" (margin {self.margin:.3g})"
        return {
            Status.COVERED: "",
            Status.NO_EQUILIBRIUM: "no equilibrium",
            Status.LOADS_FOLDED: f"the loads are folded into the network at their own value; {KEEP_LOADS}",
            Status.FAULTY_MODEL: f"{name} {self.detail}",
            Status.PAST_LIMIT: f"{name} is past a limit, or its model is not finite",
            Status.OUTSIDE: f"{name} is outside its region{margin}",
            Status.AT_EDGE: f"{name} is within rounding of the edge of its region{margin}",
            Status.COUPLING_FAILS: "the coupling inequality does not hold on that network",
        }[self.status]


def judge(subject: Certificate | Piece, operating: OperatingPoints) -> list[Finding]:
    piece = subject if isinstance(subject, Piece) else None
    certificate = subject.ends[0] if isinstance(subject, Piece) else subject
    study = certificate.study
    points = operating.points
    margins = margins_in_piece(piece, points, operating.loads) if piece else margins_at(certificate, points)
    at_rest = operating.found & _at_rest(study, operating)
    faults = _model_faults(certificate, points, at_rest)
    admittances = folded_admittances(certificate, points)
    same_loads = np.all(admittances == folded_admittances(certificate, study.equations.nominal), axis=1)
    names = list(certificate.matrices)
    findings = []
    for row, network in enumerate(operating.networks):
        if not at_rest[row]:
            finding = Finding(Status.NO_EQUILIBRIUM)
        elif not (piece or same_loads[row]):
            finding = Finding(Status.LOADS_FOLDED)
        else:
            finding = faults.get(row) or _by_margins(names, Margins(margins.values[row], margins.clear[row]))
        if finding.covered and (piece or network is not study.network):
            here = piece.at(operating.loads[row]) if piece else certificate
            if not coupling_holds(here, network, admittances[row]):
                finding = Finding(Status.COUPLING_FAILS)
        findings.append(finding)
    return findings


def _by_margins(names: list[str], margins: Margins) -> Finding:
    worst = int(
        np.argmin(margins.values if margins.clear.all() else np.where(margins.clear, np.inf, margins.values))
    )
    margin = float(margins.values[worst])
    if margins.clear.all():
        status = Status.COVERED
    else:
        status = Status.PAST_LIMIT if margin == -np.inf else Status.OUTSIDE if margin < 0 else Status.AT_EDGE
    return Finding(status, names[worst], margin)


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


def _model_faults(certificate: Certificate, points: Points, wanted: np.ndarray) -> dict[int, Finding]:
    """By row: a kink, a false derivative, or a subsystem that fixes the angle under a frame."""
    study = certificate.study
    islands = framed_islands(certificate)
    rows = np.flatnonzero(wanted)
    points = points[rows]
    faults = {}
    for group in study.equations.groups if len(rows) else ():
        structure, members = group.structure, group.members
        framed = np.tile([study.network.island_of(member.bus) in islands for member in members], len(rows))
        if members[0].device.linear and not framed.any():
            continue
        parameters, z = (array.reshape(len(framed), array.shape[-1]) for array in group.of(points))
        found = structure.linearise(parameters, z)
        details = {} if members[0].device.linear else derivative_faults(structure, parameters, z, found)
        if framed.any():
            turns = np.array(
                [certificate.turns.get(member.name, np.zeros(structure.states)) for member in members]
            )
            turning = turns_with_its_port(structure, np.tile(turns, (len(rows), 1)), parameters, z, found)
            fixing = np.flatnonzero(framed & found.valid & ~turning).tolist()
            details |= dict.fromkeys(
                fixing, "does not turn with the grid, so its island may have no following frame"
            )
        for index, detail in details.items():
            row, member = divmod(index, len(members))
            faults[int(rows[row])] = Finding(Status.FAULTY_MODEL, members[member].name, None, detail)
    return faults
