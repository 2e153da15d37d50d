"""A verdict in an engineer's words, which the terminal and the page share. Loads are given in MW."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kras.certificate.claims import SCALE_SPACING, box_claim
from kras.certificate.model import Certificate
from kras.errors import some
from kras.proof.outcome import limits_of
from kras.system.loading import load_in_mw
from kras.system.requirement import Requirement
from kras.system.study import LoadRule, Study

Interval = tuple[float, float]
_TOUCHING = 1e-9  # of load scale
_SCALE = r"(\d+(?:\.\d+)?(?:e-\d+)?)"


class Row(NamedTuple):
    """One thing to know about a verdict, such as its upper end."""

    label: str
    text: str


@dataclass(frozen=True)
class Summary:
    """What a reader sees first: the verdict, then what limits it and what to do, then its `scope`."""

    certified: bool
    headline: str
    rows: Sequence[Row] = ()
    scope: Sequence[Row] = ()


class Megawatts:
    """Turns a study's load scales into MW: of the whole load, or of the rule's transfer."""

    def __init__(self, study: Study, rule: LoadRule) -> None:
        self.study = study
        self.rule = rule
        self.scaled, self.fixed = load_in_mw(study, rule)

    def __call__(self, scale: float) -> float:
        """The load or the transfer at that scale."""
        return scale * self.scaled + self.fixed

    def number(self, scale: float) -> str:
        """With the digits that a grid of this size needs."""
        return f"{self(scale):z,.{0 if abs(self.scaled) + abs(self.fixed) >= 100 else 2}f}"

    def amount(self, scale: float) -> str:
        """Such as "3,281 MW (load scale 1.2)"."""
        return f"{self.number(scale)} MW" + ("" if self.rule.transfer else f" (load scale {scale:g})")

    def span(self, low: float, high: float) -> str:
        """Such as "2,461 to 3,281 MW"."""
        return " to ".join(dict.fromkeys(map(self.number, (low, high)))) + " MW"

    def span_with_scales(self, low: float, high: float) -> str:
        """Such as "2,461 to 3,281 MW (load scales 0.9 to 1.2)"."""
        return self.span(low, high) + ("" if self.rule.transfer else f" ({self.rule.span_words(low, high)})")

    def where(self, spans: Sequence[Interval]) -> str:
        """Such as "at loads from 2,461 to 3,281 MW"."""
        if list(spans) == [(1, 1)]:
            has_load = self(1) > 0 and not self.rule.transfer
            return f"at its power flow's load of {self.span(1, 1)}" if has_load else "at its power flow"
        parts = [f"{'from' if low < high else 'of'} {self.span(low, high)}" for low, high in spans]
        if self.rule.transfer:
            return f"at transfers {self.rule.transfer} of {' and '.join(self.span(*one) for one in spans)}"
        return (
            f"at {'loads' if len(spans) > 1 or spans[0][0] < spans[0][1] else 'a load'} {' and '.join(parts)}"
        )

    def added_to(self, text: str) -> str:
        """A message of the search, with the MW after each load scale in it."""

        def with_amount(found: re.Match[str]) -> str:
            return f"{found[0]} ({self.span(float(found[1]), float(found[2] or found[1]))})"

        if self.rule.transfer or not self.scaled:
            return text
        return re.sub(rf"load scales? {_SCALE}(?: to {_SCALE})?", with_amount, text)

    def how_it_changes(self) -> Row:
        """What a point of the range means."""
        rule = self.rule
        limits = "within the units' limits" if rule.limits else "regardless of the units' limits"
        if transfer := rule.transfer:
            return Row(
                "Transfer",
                f"Generation rises in area {transfer.sending} and falls in area {transfer.receiving}, "
                f"{limits}. The loads stay. 0 MW is the power flow, and less is the other way.",
            )
        text = f"The power flow has {self.span(1, 1)}. "
        if abs(self.fixed) > 0.5:
            text += f"Of that, {self.scaled:,.0f} MW are scaled by one factor, and the rest stays. "
        else:
            text += "Every load is scaled by one factor. "
        if rule.dispatch:
            return Row("Load", f"{text}Generation follows in proportion, {limits}.")
        balance = self.study.balance
        text += (
            f"{balance.name} holds its voltage, and other set-points stay. "
            if balance
            else "Set-points stay. "
        )
        return Row("Load", f"{text}MW are at the power flow's voltages; a load may draw less where they sag.")


def sentence(text: str) -> str:
    """A clause, with a capital and a full stop."""
    return text[:1].upper() + text[1:].rstrip(".") + "."


def in_words(claim: str) -> str:
    """A certificate's file has a formula that few consoles can show."""
    return claim.replace("P \N{SUCCEEDS} 0", "positive definite storage matrices")


def plural(count: int, noun: str) -> str:
    """Such as "1 piece", "2 pieces" or "2 buses"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith(('s', 'ch')) else 's'}"


def joined(spans: Iterable[Interval]) -> list[Interval]:
    """The same load scales in the fewest intervals. A gap stays a gap."""
    result: list[Interval] = []
    for low, high in sorted(spans):
        if result and low <= result[-1][1] + _TOUCHING:
            result[-1] = result[-1][0], max(high, result[-1][1])
        else:
            result.append((low, high))
    return result


def claimed_spans(certificate: Certificate) -> list[Interval]:
    """The load scales that the certificate and its pieces claim under its own rule, with the power flow."""
    every = [certificate.claims, *(piece.claims for piece in certificate.pieces)]
    spans = [claims.loads for claims in every if claims.loads and claims.rule == certificate.claims.rule]
    return joined([(1.0, 1.0), *spans])


def what_holds(requirement: Requirement, where: str) -> str:
    """The sentence that follows "Certified"."""
    if requirement:
        return f"every mode of the grid has {requirement} {where}."
    return f"the grid is stable for small disturbances {where}."


def tolerance_rows(certificate: Certificate) -> list[Row]:
    """The errors in the data that the verdict allows for."""
    if not certificate.tolerances:
        return []
    return [
        Row(
            "Tolerances",
            f"It holds with {some(certificate.tolerances, 8)}, in every combination. "
            "The corners were checked, and the inside was sampled.",
        )
    ]


def other_claim_rows(certificate: Certificate) -> list[Row]:
    """What is covered besides the range of loads."""
    every = [certificate.claims, *(piece.claims for piece in certificate.pieces)]
    parts = []
    if count := sum(len(claims.conditions) for claims in every if claims.conditions):
        parts.append(plural(count, "operating condition"))
    if branches := {branch for claims in every for branch in claims.outages}:
        parts.append(f"{plural(len(branches), 'outage')}, at the loads that the evidence gives")
    if count := len(certificate.claims.equilibria):
        parts.append(f"{count} more {'equilibrium' if count == 1 else 'equilibria'}")
    if certificate.claims.box:
        alone = ", which speaks of each device alone" if certificate.terminal else ""
        parts.append(f"{box_claim(certificate.claims.box)} around the operating point{alone}")
    return [Row("Also covered", sentence("; ".join(parts)))] if parts else []


def how_checked(certificate: Certificate, mw: Megawatts, spans: Sequence[Interval]) -> list[Row]:
    """Tells the part of `spans` that is proved from the part that is checked at points."""
    spacing = f"at points at most {abs(SCALE_SPACING * mw.scaled):.3g} MW apart, and not proved between them"
    if not (proved := certificate.claims.proved_loads):
        return [Row("Checked", f"The range is checked {spacing}.")]
    text = " ".join(
        map(sentence, [f"every point from {mw.span_with_scales(*proved)}", *limits_of(certificate)])
    )
    rest = any(low < proved[0] or proved[1] < high for low, high in spans if low < high)
    return [Row("Proved", text), *([Row("Checked", f"The rest is checked {spacing}.")] if rest else [])]


def claims_summary(certificate: Certificate, load: float | None = None) -> Summary:
    """For a certificate that has just passed the recheck: of all its claims, or at one `load` scale."""
    study = certificate.study
    rows = tolerance_rows(certificate)
    if study.base:
        return Summary(True, what_holds(certificate.requirement, str(study.case)), rows)
    mw = Megawatts(study, certificate.claims.rule)
    spans = claimed_spans(certificate) if load is None else [(load, load)]
    where = mw.where(spans)
    scope = []
    if spans != [(1, 1)]:
        scope.append(mw.how_it_changes())
        if len(spans) == 1 and not mw.rule.transfer:
            where += f" ({mw.rule.span_words(*spans[0])})"
    if any(low < high for low, high in spans):
        scope += how_checked(certificate, mw, spans)
    if load is None:
        rows += other_claim_rows(certificate)
    return Summary(True, what_holds(certificate.requirement, where), rows, scope)


def afterword_rows(reason: str) -> list[Row]:
    """What a search says after "the recheck passed", such as the conditions that it left out."""
    return [Row("Also", more)] if (more := reason.partition(". ")[2]) else []


def means_of(certificate: Certificate) -> list[str]:
    """What the certificate uses beyond the paper's constant matrices."""
    means = []
    if certificate.terminal:
        means.append("terminal ports")
    if certificate.filters:
        means.append(f"port filters at {' and '.join(f'{pole:g}' for pole in certificate.filters)} rad/s")
    if certificate.slopes:
        means.append("slopes in the storage matrices")
    if certificate.storage_for_each_point:
        means.append("a storage matrix for each point that needs one")
    if certificate.frames:
        means.append("a following frame")
    if certificate.pieces:
        means.append(plural(len(certificate.pieces), "piece"))
    return means
