"""How far the load can be scaled before a certificate ends, and before the grid's stability does."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from kras import limits, progress
from kras.certificate.claims import OperatingPoints
from kras.certificate.model import KEEP_LOADS, Certificate, folded, top_level
from kras.formats.arguments import CertificateSource, as_certificate
from kras.system.corners import scales_with_corners
from kras.system.load_rule import Transfer
from kras.system.loading import Loading, load_in_mw
from kras.system.remarks import remarks_on
from kras.system.stable_range import stable_end
from kras.system.transfers import tie_flow
from kras.system.walk import Test, walk
from kras.tabular import Tabular
from kras.verify.devices import judge_devices
from kras.verify.recheck import Judge

Interval = tuple[float, float]
_STEP = 0.005
_RESOLUTION = 0.0005
_BLOCK, _BLOCK_WITH_TOLERANCES = 12, 3  # scales at once; with tolerances, one too many costs a lot
_REMARKED_SCALES = 9
_MOST_STATES_FOR_STABLE = 1600  # each look at the eigenvalues takes seconds beyond this


@dataclass(frozen=True)
class LoadRange(Tabular):
    """Intervals of the load scale around 1, with ends that lie inside by less than 0.0005.

    `system` is what the certificate and its pieces cover. `single` and `subsystems` are without the pieces.
    Each of `subsystems` is that device's own part: with terminal ports, the network may end `single` sooner.
    An interval is None where not even scale 1 is covered. In `stable` a steady state is found, no limiter
    acts and the eigenvalues meet the certificate's requirement, and `stable_ends` says what happens beyond.
    `remarks` are on the steady states of `system`. At scale s the load is s·`scaled_mw` + `fixed_mw`.

    For a `transfer`, that sum is the transfer, `transfer_mw` is `system` in MW, and `tie_mw` is what leaves
    the sending area at the lower end, at the power flow and at the upper end.
    """

    system: Interval | None
    subsystems: dict[str, Interval | None]
    note: str = ""
    single: Interval | None = None
    pieces: tuple[Interval, ...] = ()
    stable: Interval | None = None
    stable_ends: tuple[str, ...] = ()
    scaled_mw: float = 0.0
    fixed_mw: float = 0.0
    remarks: tuple[str, ...] = ()
    transfer: Transfer | None = None
    tie_mw: tuple[float, ...] = ()

    @property
    def transfer_mw(self) -> Interval | None:
        """The transfers that are certified."""
        if not (self.transfer and self.system):
            return None
        return self.transfer.mw(self.system[0]), self.transfer.mw(self.system[1])

    def mw(self, scale: float) -> float:
        """The whole load at that scale, or the transfer."""
        return scale * self.scaled_mw + self.fixed_mw

    def table(self) -> tuple[list[str], list[tuple]]:
        every = {"certified": self.system, "stable": self.stable}
        rows = [(name, *(ends or (None, None))) for name, ends in (*every.items(), *self.subsystems.items())]
        return ["interval", "from", "to"], rows


def load_range(certificate: CertificateSource) -> LoadRange:
    """Follows the load from scale 1 both ways, and returns how far `certificate` covers it."""
    return followed_range(as_certificate(certificate), just_rechecked=False)


def followed_range(certificate: Certificate, *, just_rechecked: bool) -> LoadRange:
    """A recheck has gone over the claimed loads as finely, and on a large grid that takes minutes."""
    study = certificate.study
    judge = Judge(certificate)
    if not certificate.matrices:
        return LoadRange(None, {}, judge.fault or "")
    if study.base:
        only = None if judge.fault or not judge.covers_its_own_point() else (study.case.load,) * 2
        return LoadRange(
            only, dict.fromkeys(certificate.matrices, only), f"it was extracted {study.case}", only
        )
    rule = certificate.claims.rule
    spans = tuple(sorted(piece.span for piece in certificate.pieces if piece.claims.loads))
    walker = _Walker(certificate, spans)
    loading = walker.loading
    changing = set(itertools.compress(study.loads, loading.scaled))
    loads_folded = not certificate.terminal and not changing.isdisjoint(folded(certificate))
    own = [certificate.claims.loads] if just_rechecked and certificate.claims.loads else []
    claims = [piece.claims for piece in certificate.pieces if just_rechecked]
    of_pieces = [claim.loads for claim in claims if claim.loads and claim.rule == rule]
    with progress.task("Following the load"):
        bounds = (1.0, 1.0) if loads_folded else walker.whole
        alone = Judge(replace(certificate, pieces=()))
        valid = not judge.fault and judge.covers_its_own_point()
        if valid and certificate.tolerances:  # each scale is dear, so the walk ends with the certificate
            own = [walker.covered(alone, own, bounds)]
            bounds = (
                max(bounds[0], round(own[0][0] - _RESOLUTION, 6)),
                min(bounds[1], round(own[0][1] + _RESOLUTION, 6)),
            )
        subsystems = walker.of_subsystems(own, bounds)
        if not valid:
            why = judge.fault or "the power flow lies outside a region"
            return LoadRange(None, subsystems, f"nothing is certified: {why}")
        lows, highs = np.array([ends or (1.0, 1.0) for ends in subsystems.values()]).T
        inside_all = float(lows.max()), float(highs.min())
        single = own[0] if certificate.tolerances else walker.covered(alone, own, inside_all)
        low, high = (
            walker.covered(judge, [single, *of_pieces], walker.whole) if certificate.pieces else single
        )
        small = study.equations.states <= _MOST_STATES_FOR_STABLE and bool(study.loads or rule.transfer)
        ends = [
            stable_end(loading, limit, certificate.requirement, _round_scale_before(end))
            for limit, end in zip(walker.whole, (low, high), strict=True)
            if small
        ]
        points, found = loading.at_scales(np.append(np.linspace(low, high, _REMARKED_SCALES), 1.0))
    notes = []
    if loads_folded and not spans:
        notes.append(f"loads are folded into the network, so only scale 1 is covered; {KEEP_LOADS}")
    if high == walker.whole[1]:
        notes.append(f"the search stopped at {rule.scale_words(high).removeprefix('load ')}")
    if certificate.terminal and single == (low, high) != inside_all:
        notes.append("with terminal ports, the network ends the one certificate before any device does")
    if certificate.tolerances:
        notes.append("with tolerances, no subsystem's own range is followed past the one certificate's")
    return LoadRange(
        (low, high),
        subsystems,
        "; ".join(notes),
        single,
        spans,
        (min(low, ends[0].scale), max(high, ends[1].scale)) if ends else None,
        tuple(end.detail for end in ends),
        *load_in_mw(study, rule),
        remarks=tuple(remarks_on(study, points[found], rule if rule.dispatch else None)),
        transfer=rule.transfer,
        tie_mw=tuple(tie_flow(study, rule.transfer, points[[0, -1, -2]]).tolist()) if rule.transfer else (),
    )


def _round_scale_before(end: float) -> float:
    """What is certified needs no look at its eigenvalues, so that walk starts at the last tenth before."""
    return round(1 + math.trunc(9.999 * (end - 1)) / 10, 1)


class _Walker:
    """Walks both ways from scale 1, and looks at both sides of each corner of a model."""

    def __init__(self, certificate: Certificate, spans: tuple[Interval, ...]) -> None:
        self._certificate = certificate
        self.loading = Loading(certificate.study, certificate.claims.rule)
        claimed = (certificate.claims.loads or (1, 1))[1]
        highest = min(limits.LOAD_SCALE, max(3.0, 2 * claimed, *(high for _, high in spans)))
        self.whole = 0.0, 2.0 if self.loading.rule.transfer else highest  # 2 is all that an area generates

    def of_subsystems(self, known: list[Interval], bounds: Interval) -> dict[str, Interval | None]:
        """Where each one's own part holds, up to `bounds`."""
        certificate = self._certificate
        names = list(certificate.matrices)

        def inside(scales: np.ndarray) -> np.ndarray:
            points, found = self.loading.at_scales(scales)
            clear = np.zeros((len(scales), len(names)), bool)
            if len(rows := np.flatnonzero(found)):
                findings = judge_devices(certificate, top_level(certificate), points[rows], scales[rows])
                clear[rows] = findings.margins.clear
                for row, (name, _) in findings.faults.items():
                    clear[rows[row]] &= np.array(names) != name
            return clear

        at_one = inside(np.ones(1))[0]
        lows, highs = self._both_ways(inside, len(names), known, bounds)
        return {
            name: (low, high) if covered else None
            for name, low, high, covered in zip(names, lows, highs, at_one, strict=True)
        }

    def covered(self, judge: Judge, known: list[Interval], bounds: Interval) -> Interval:
        """What the judge covers, up to `bounds`."""

        def inside(scales: np.ndarray) -> np.ndarray:
            places, networks = [""] * len(scales), [self.loading.network] * len(scales)
            operating = OperatingPoints(*self.loading.at_scales(scales), places, networks, scales)
            return np.array([[finding.covered] for finding, _ in judge.best(operating)])

        (low,), (high,) = self._both_ways(inside, 1, known, bounds)
        return low, high

    def _both_ways(
        self, inside: Test, columns: int, known: list[Interval], bounds: Interval
    ) -> list[list[float]]:
        """The scales in `known` pass unseen."""

        def passes(scales: np.ndarray) -> np.ndarray:
            unknown = np.array([not any(low <= scale <= high for low, high in known) for scale in scales])
            results = np.ones((len(scales), columns), bool)
            if unknown.any():
                results[unknown] = inside(scales[unknown])
            return results

        block = _BLOCK_WITH_TOLERANCES if self._certificate.tolerances else _BLOCK
        with_corners = functools.partial(scales_with_corners, self.loading)
        return [
            [1.0] * columns
            if limit == 1
            else walk(passes, limit, _STEP, _RESOLUTION, block, with_corners=with_corners).good.tolist()
            for limit in bounds
        ]
