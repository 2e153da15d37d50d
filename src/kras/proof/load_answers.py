"""The words for a proof of a range of loads: what is proved, and why it stopped."""

import math

import numpy as np

from kras.certificate.claims import LoadScales, with_requirement
from kras.certificate.model import PROVED, Certificate, Evidence
from kras.proof.frontier import Frontier, Stop
from kras.proof.outcome import Proof, limits_of
from kras.system.cases import no_equilibrium
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading

_SHOWN = 1e-4  # of load scale


def answer(certificate: Certificate, frontier: Frontier, cells: int) -> Proof:
    """Of a proof that has ended."""
    whole = not (frontier.waiting or frontier.given_up)
    loads = frontier.proved if whole else _rounded_inwards(frontier.proved, certificate.claims.rule)
    evidence = (loads_evidence(certificate, loads, cells),) if loads else ()
    proved = _what_is_proved(certificate, loads) if loads else ""
    if whole:
        return Proof("proved", proved, cells=cells, evidence=evidence, loads=loads)
    stops = [frontier.stops[side] for side in sorted(frontier.stops)]
    causes = [_in_words(certificate, stop) for stop in stops]
    if frontier.waiting:
        causes.append("the time ran out")
    part = f"This much is proved: {proved}" if loads else "No part of the range is proved"
    return Proof(
        "outside" if any(stop.outside for stop in stops) else "undecided",
        f"{'; '.join(cause.rstrip('.') for cause in causes)}. {part}",
        cells=cells,
        evidence=evidence,
        loads=loads,
        stops=tuple(stop.scale for stop in stops),
    )


def loads_evidence(certificate: Certificate, loads: tuple[float, float], cells: int = 0) -> Evidence:
    """What a certificate records of a range that is proved."""
    how = f"every scale, by enclosures over {cells:,} cells" if cells else "every scale, by enclosures"
    claim = with_requirement(_range_words(certificate, loads), certificate.requirement)
    return Evidence(claim, PROVED, "; ".join([how, *limits_of(certificate)]))


def _range_words(certificate: Certificate, loads: tuple[float, float]) -> str:
    return LoadScales(np.array(loads), certificate.claims.rule).describe(certificate.study)


def _what_is_proved(certificate: Certificate, loads: tuple[float, float]) -> str:
    requirement = certificate.requirement
    verdict = f"has {requirement} in every mode" if requirement else "is stable"
    where = f"{'throughout' if loads[0] < loads[1] else 'at'} {_range_words(certificate, loads)}"
    claim = f"{where}, the steady state exists, is within its limits and {verdict}"
    return "; ".join([claim, *limits_of(certificate)])


def _in_words(certificate: Certificate, stop: Stop) -> str:
    study, rule = certificate.study, certificate.claims.rule
    place = f"at {rule.scale_words(stop.scale)}"
    if stop.cause is None:
        return no_equilibrium(study, place, Loading(study, rule).absence_at(stop.scale))
    return f"{place}, {stop.cause}"


def _rounded_inwards(loads: tuple[float, float] | None, rule: LoadRule) -> tuple[float, float] | None:
    """To the digits that its words show: whole MW, for a transfer."""
    if loads is None:
        return None
    unit = 1 / rule.transfer.mw_per_scale if rule.transfer else _SHOWN
    steps = math.ceil((loads[0] - 1) / unit - 1e-9), math.floor((loads[1] - 1) / unit + 1e-9)
    low, high = np.clip([round(1 + step * unit, 12) for step in steps], *loads).tolist()
    return (low, high) if steps[0] < steps[1] else None
