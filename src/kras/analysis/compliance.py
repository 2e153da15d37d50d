"""The owner's check: whether a device meets its contract, and which values of a parameter would."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.analysis.shortfall import SupplyCurve, downhill, supplies, supply_curve
from kras.certificate.contract import PROVED, Contract, Statement, phasors
from kras.devices.base import Base, Device
from kras.devices.matrices import MatrixDevice
from kras.devices.units.drawn import DrawnDevice
from kras.errors import InputError, quoted, suggest
from kras.formats.owner_file import OwnerFile
from kras.proof.capability import prove_at_rest
from kras.system.lone_device import rests_at
from kras.system.retuning import parameter_values, place_of
from kras.system.stand_ins import DYNAMIC_LOAD, PLACE_KEYS
from kras.system.study import Study
from kras.system.true_models import limit_reached
from kras.tabular import Tabular
from kras.verify.contracts import as_lone_certificate, judge_owner
from kras.verify.points import Finding, Status

SAMPLES = 128  # inside the box, beside its corners and the middles of its edges and faces
SECONDS = 10.0  # for the proof
_DESCENT_STARTS = 16
_FACTORS = 1.1, 1.3, 2.0, 4.0, 10.0  # by which a parameter is moved, before the bisection
_BISECTIONS = 4
_INSIDE = 0.999  # of the reach of a vendor's point, so that rounding cannot carry a sample past it


@dataclass(frozen=True, eq=False)
class Compliance(Tabular):
    """What `comply` found. `statement` is what the operator gets, and all else stays with the owner.

    `contract` is on the base of the owner's file.
    `curve` is the supply at the worst operating point. Where that fails, `shortfall` says by what share, and
    `hz` at which frequency. `ranges` has, for each parameter that was asked for, the values that comply.
    """

    complies: bool
    reason: str
    statement: Statement = field(repr=False)
    contract: Contract = field(repr=False)
    curve: SupplyCurve | None = field(default=None, repr=False)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def shortfall(self) -> float | None:
        """How far the supply is below zero, as a share of its size."""
        return -self.curve.least if self.curve and self.curve.least < 0 else None

    @property
    def point_words(self) -> str:
        """The worst operating point, such as "700 MW, 185 Mvar, 1.03 p.u."."""
        return self.contract.point_words(self.curve.point) if self.curve else ""

    @property
    def hz(self) -> float | None:
        """Where the supply is least."""
        return self.curve.worst_hz if self.curve else None

    def table(self) -> tuple[list[str], list[tuple]]:
        row = self.contract.name, self.complies, self.statement.evidence, self.reason
        return ["device", "complies", "evidence", "reason"], [row]


def device_under(contract: Contract, owner: OwnerFile, entries: Mapping[str, Any] | None = None) -> Study:
    """The device that the contract names, alone and at its nominal point. `entries` replace its keys."""
    table = owner.table(contract.name)
    if "bus" in table and table.integer("bus") != contract.bus:
        table.fail("bus", f"it is at bus {table.integer('bus')}, and its contract is for bus {contract.bus}")
    box = contract.on_base(owner.base_mva).box
    nominal = box.nominal
    if table.get("model") == MatrixDevice.model:  # it may have no matrices for the nominal point
        listing = MatrixDevice.from_table(
            table.without("model", "adds", *PLACE_KEYS), Base(owner.base_mva)
        ).listing
        nominal = np.append(listing.points[0], nominal[3])
    voltage, power = map(complex, phasors(nominal))
    study = owner.study_of(contract.name, contract.frequency, voltage, power, entries)
    (device,) = study.subsystems
    if device.device.port != contract.port:
        table.fail(
            "port", f"it has a {device.device.port} port, and its contract is for a {contract.port} port"
        )
    if device.is_load and device.structure.states:
        table.fail("model", f"it {DYNAMIC_LOAD}")
    return study


def check_compliance(
    contract: Contract, owner: OwnerFile, samples: int = SAMPLES, seconds: float = SECONDS
) -> Compliance:
    """Samples the contract's operating points, and then tries for `seconds` to prove them all."""
    study = device_under(contract, owner)
    own = contract.on_base(owner.base_mva)
    device = study.subsystems[0].device
    statement = Statement(contract.name, contract.digest, False, notes=_told(device))
    notes = (*owner.notes, *study.notes)
    if isinstance(device, MatrixDevice):
        listed, wanted = _listed_points(study, own, device)
        ratio = np.array([owner.base_mva / contract.base_mva] * 2 + [1])
        within = ratio * _INSIDE * device.listing.within
        statement = dataclasses.replace(statement, points=ratio * listed, within=within, notes=device.remarks)
        if not len(listed):
            reason = f"none of its operating points lies in the contract's box, of {own.box_words}"
            return Compliance(False, reason, statement, own, notes=notes)
        reason = f"it is claimed only at its listed points, of which the box holds {len(listed)}"
    else:
        wanted = points_to_check(study, own, samples)
        reason = f"it was sampled at {len(wanted)} operating points, and nothing is proved between them"
    findings = judge_owner(study, own, wanted)
    statement = dataclasses.replace(statement, samples=len(wanted))
    if seconds and statement.points is None and all(finding.covered for finding in findings):
        proof = prove_at_rest(
            as_lone_certificate(study, own).regions[0], own.box.low, own.box.high, seconds=seconds
        )
        if proof.proved:
            statement, reason = (
                dataclasses.replace(statement, evidence=PROVED),
                f"it is proved that {proof.reason}",
            )
        else:
            reason += f". The proof ended undecided: {proof.reason}"
        if proof.point is not None:  # a fault between the samples shows here
            wanted = np.vstack([np.clip(proof.point, own.box.low, own.box.high), wanted])
            findings = judge_owner(study, own, wanted[:1]) + findings
    if all(finding.covered for finding in findings):
        statement, curve = dataclasses.replace(statement, complies=True), supply_curve(study, own, wanted[-1])
        return Compliance(True, reason, statement, own, curve, notes=notes)
    reason, worst = _why_not(study, own, wanted, findings)
    return Compliance(False, reason, statement, own, worst, notes=notes)


def _why_not(
    study: Study, contract: Contract, wanted: np.ndarray, findings: list[Finding]
) -> tuple[str, SupplyCurve | None]:
    """The reason, and the supply at the worst point if the device has a model everywhere."""
    failing = [row for row, finding in enumerate(findings) if not finding.covered]
    if modelless := [row for row in failing if findings[row].status is not Status.OUTSIDE]:
        point = wanted[modelless[0]]
        return (
            f"at {contract.point_words(point)}, {_why_no_model(study, point, findings[modelless[0]])}",
            None,
        )
    some = wanted[failing[:: 1 + len(failing) // _DESCENT_STARTS] + failing[-1:]]
    curve = supply_curve(study, contract, some[supplies(study, contract, some).min(axis=1).argmin()])
    cause = f"the supply falls short by {100 * -curve.least:.3g} % of its size at {curve.worst_hz:.3g} Hz"
    if curve.least >= 0:
        cause = (
            f"the supply is positive at every frequency, and least at {curve.worst_hz:.3g} Hz, but no "
            "positive definite storage matrix was found. It may be unstable on a grid that the contract "
            "allows"
        )
    count = f"It fails at {len(failing)} of {len(wanted)} samples"
    return f"at {contract.point_words(curve.point)}, {cause}. {count}", curve


def points_to_check(study: Study, contract: Contract, samples: int = SAMPLES) -> np.ndarray:
    """Samples of the box. The last is where the supply is least, as far as a descent finds."""
    wanted = contract.box.samples(samples)
    starts = np.vstack([contract.box.corners(), wanted[-_DESCENT_STARTS:]])
    every = np.vstack([wanted, downhill(study, contract, np.unique(starts, axis=0))])
    return np.array(list(dict.fromkeys(map(tuple, every[::-1]))))[::-1]


def _listed_points(study: Study, contract: Contract, device: MatrixDevice) -> tuple[np.ndarray, np.ndarray]:
    """The vendor's points that are in the box, and the corners of what counts as each, the worst last."""
    box, listed, within = contract.box, device.listing.points, _INSIDE * device.listing.within
    listed = listed[np.all((box.low[:3] - within <= listed) & (listed <= box.high[:3] + within), axis=1)]
    offsets = within * np.array([(0, 0, 0), *itertools.product((-1, 1), repeat=3)])
    near = np.clip(listed[:, None] + offsets, box.low[:3], box.high[:3])
    wanted = np.concatenate([near, np.full((*near.shape[:2], 1), box.nominal[3])], axis=2)
    order = (
        np.argsort(-supplies(study, contract, wanted[:, 0]).min(axis=1)) if len(listed) else np.empty(0, int)
    )
    return listed, wanted[order].reshape(-1, 4)


def _told(device: Device) -> tuple[str, ...]:
    """What the operator must know of the owner's assumptions, in words that give no model away."""
    told = []
    if isinstance(device, DrawnDevice) and device.layout.held:
        told.append("A limiter is taken to be engaged at the nominal point")
    if isinstance(device, DrawnDevice) and device.layout.ignored:
        told.append("A limiter that the nominal point has at or past its limit is left out")
    return tuple(told)


def _why_no_model(study: Study, point: np.ndarray, finding: Finding) -> str:
    (device,) = study.subsystems
    if finding.status is Status.NO_EQUILIBRIUM:
        return f"no rest was found for {quoted(device.name)}"
    if finding.status is Status.PAST_LIMIT:
        (parameters,), (z,) = study.equations.local(device, rests_at(study, *phasors(point[None]))[0])
        if words := limit_reached(device, parameters, z):
            return f"{quoted(device.name)} {words}"
    return finding.cause


def allowed_range(contract: Contract, owner: OwnerFile, name: str) -> tuple[float, float]:
    """The values of one parameter around its own that comply, within a factor of 10. They are sampled."""
    values = {key.name: value for key, value in parameter_values(device_under(contract, owner)).items()}
    matches = [key for key in values if name in (key, key.rpartition(".")[2])]
    if len(matches) != 1:
        owner.table(contract.name).fail(
            "", f"it has no one parameter {quoted(name)}; {suggest(name, values)}"
        )
    if not (value := values[matches[0]]):
        raise InputError(f"{name} of {quoted(contract.name)} is zero, so no factor gives it a range")
    own = contract.on_base(owner.base_mva)

    def complies(factor: float) -> bool:
        entries = copy.deepcopy(owner.devices[contract.name])
        table, key = place_of(entries, matches[0])
        table[key] = float(f"{value * factor:.3g}")
        try:
            study = device_under(contract, owner, entries)
        except InputError:  # no valid model has that value
            return False
        return all(finding.covered for finding in judge_owner(study, own, own.box.samples(0)))

    def end(direction: int) -> float:
        good = 1.0
        for bad in (factor**direction for factor in _FACTORS):
            if not complies(bad):
                for _ in range(_BISECTIONS):
                    middle = float(np.sqrt(good * bad))
                    good, bad = (middle, bad) if complies(middle) else (good, middle)
                break
            good = bad
        return value if good == 1 else float(f"{value * good:.3g}")

    low, high = sorted((end(-1), end(1)))
    return low, high
