"""How far the load can be scaled before a certificate ends, and before the grid's stability does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kras import limits, progress
from kras.certificate.claims import OperatingPoints
from kras.certificate.model import KEEP_LOADS, Certificate, folded
from kras.formats.arguments import CertificateSource, as_certificate
from kras.system.load_rule import Transfer
from kras.system.loading import Loading, load_in_mw
from kras.system.remarks import remarks_on
from kras.system.stable_range import stable_end
from kras.system.transfers import tie_flow
from kras.system.walk import walk
from kras.tabular import Tabular
from kras.verify.local import margins_at
from kras.verify.recheck import Judge

Interval = tuple[float, float]
_STEP = 0.005
_RESOLUTION = 0.0005
_BLOCK = 50
_REMARKED_SCALES = 9
_MOST_STATES_FOR_STABLE = 1600  # each look at the eigenvalues takes seconds beyond this


@dataclass(frozen=True)
class LoadRange(Tabular):
    """Intervals of the load scale around 1, with ends that lie inside by less than 0.0005.

    `system` is what the certificate and its pieces cover. `single` and `subsystems` are without the pieces.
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
    """A recheck has gone over each piece's loads as finely, and on a large grid that takes minutes."""
    study = certificate.study
    judge = Judge(certificate)
    if not certificate.matrices:
        return LoadRange(None, {}, judge.fault or "")
    if study.base:
        only = None if judge.fault or not judge.covers_its_own_point() else (study.case.load,) * 2
        return LoadRange(
            only, dict.fromkeys(certificate.matrices, only), f"it was extracted {study.case}", only
        )
    loading = Loading(study, certificate.claims.rule)
    spans = tuple(sorted(piece.span for piece in certificate.pieces if piece.claims.loads))
    claims = [piece.claims for piece in certificate.pieces if just_rechecked]
    rechecked = [claim.loads for claim in claims if claim.loads and claim.rule == loading.rule]
    highest = min(
        limits.LOAD_SCALE, max(3.0, 2 * (certificate.claims.loads or (1, 1))[1], *(high for _, high in spans))
    )
    if transfer := loading.rule.transfer:
        highest = 2.0  # all that an area generates
    loads_folded = any(
        load in folded(certificate)
        for load, scaled in zip(study.loads, loading.scaled, strict=True)
        if scaled
    )

    def covered(scales: np.ndarray) -> np.ndarray:
        known = np.array([any(low <= scale <= high for low, high in rechecked) for scale in scales])
        if len(rest := scales[~known]):
            operating = OperatingPoints(
                *loading.at_scales(rest), [""] * len(rest), [study.network] * len(rest), rest
            )
            known[~known] = [finding.covered for finding, _ in judge.best(operating)]
        return known[:, None]

    with progress.task("Following the load"):
        subsystems = _subsystem_intervals(certificate, loading, 1.0 if loads_folded else highest)
        if judge.fault or not judge.covers_its_own_point():
            return LoadRange(
                None,
                subsystems,
                f"nothing is certified: {judge.fault or 'the power flow lies outside a region'}",
            )
        low, high = (
            (1.0, 1.0)
            if loads_folded and not spans
            else (float(_walk(covered, limit)[0]) for limit in (0.0, highest))
        )
        small = study.equations.states <= _MOST_STATES_FOR_STABLE and bool(study.loads)
        ends = [stable_end(loading, limit) for limit in (0.0, highest)] if small else []
        points, found = loading.at_scales(np.append(np.linspace(low, high, _REMARKED_SCALES), 1.0))
    intervals = np.array(list(subsystems.values()))
    note = (
        f"the search stopped at {loading.rule.scale_words(highest).removeprefix('load ')}"
        if high == highest
        else ""
    )
    if loads_folded and not spans:
        note = f"loads are folded into the network, so only scale 1 is covered; {KEEP_LOADS}"
    return LoadRange(
        (low, high),
        subsystems,
        note,
        (max(low, float(intervals[:, 0].max())), min(high, float(intervals[:, 1].min()))),
        spans,
        (min(low, ends[0].scale), max(high, ends[1].scale)) if ends else None,
        tuple(end.detail for end in ends),
        *load_in_mw(study, loading.rule),
        remarks=tuple(remarks_on(study, points[found], loading.rule if loading.rule.dispatch else None)),
        transfer=transfer,
        tie_mw=tuple(tie_flow(study, transfer, points[[0, -1, -2]]).tolist()) if transfer else (),
    )


def _subsystem_intervals(
    certificate: Certificate, loading: Loading, highest: float
) -> dict[str, Interval | None]:
    def inside(scales: np.ndarray) -> np.ndarray:
        points, found = loading.at_scales(scales)
        return margins_at(certificate, points).clear & found[:, None]

    at_one = inside(np.ones(1))[0]
    lows, highs = (
        _walk(inside, limit).tolist() if highest > 1 else [1.0] * len(at_one) for limit in (0.0, highest)
    )
    return {
        name: (low, high) if covered else None
        for name, low, high, covered in zip(certificate.matrices, lows, highs, at_one, strict=True)
    }


def _walk(inside: Callable[[np.ndarray], np.ndarray], limit: float) -> np.ndarray:
    return walk(inside, limit, _STEP, _RESOLUTION, _BLOCK).good
