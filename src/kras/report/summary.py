"""The answer of a run: the verdict, what limits it, and the next step."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from kras.certificate.model import Certificate
from kras.errors import some
from kras.report.contents import NEAR_THE_END, ReportContents
from kras.report.refusals import refusal_summary
from kras.report.wording import (
    Interval,
    Row,
    Summary,
    afterword_rows,
    claimed_spans,
    how_checked,
    joined,
    other_claim_rows,
    plural,
    sentence,
    tolerance_rows,
    what_holds,
)
from kras.search.outages import Outage, Outages, OutageVerdict
from kras.system.stable_range import Obstacle

USUAL_DAMPING = 0.05  # planners ask for 3 or 5 %
_WORST_FIRST = {
    OutageVerdict.UNSTABLE.value: "unstable",
    OutageVerdict.NO_EQUILIBRIUM.value: "with no equilibrium",
    OutageVerdict.NOT_CERTIFIED.value: "not certified",
    OutageVerdict.SPLITS.value: "splitting the grid",
    OutageVerdict.CERTIFIED.value: "certified",
}


def summary_of(contents: ReportContents) -> Summary:
    """What the terminal prints first, and what the page's first screen shows."""
    certificate = contents.result.certificate
    if certificate is None:
        refusal = refusal_summary(contents.request, contents.result)
        return replace(refusal, rows=[*refusal.rows, *_damping_rows(contents)])
    mw = contents.mw
    spans = joined([*claimed_spans(certificate), contents.interval or (1.0, 1.0)])
    where = mw.where(spans) + (", with no branch out" if contents.outages else "")
    rows = [
        *_end_rows(contents, certificate),
        *_outage_rows(contents, certificate),
        Row("Next step", next(_next_steps(contents, certificate))),
        *_damping_rows(contents),
        *tolerance_rows(certificate),
        *other_claim_rows(certificate),
        *afterword_rows(contents.result.reason),
        *_steady_state_rows(contents),
    ]
    scope = [mw.how_it_changes(), *_checked_rows(contents, certificate, spans)] if spans != [(1, 1)] else []
    return Summary(True, what_holds(certificate.requirement, where), rows, scope)


def worst_first(outages: Outages) -> list[Outage]:
    """Those that need a planner's attention come first."""
    return sorted(outages.outages, key=lambda one: list(_WORST_FIRST).index(one.verdict))


def failing_outages(outages: Outages | None) -> list[Outage]:
    """Those that leave the grid whole and are not certified, the worst first."""
    passed_over = (OutageVerdict.CERTIFIED.value, OutageVerdict.SPLITS.value)
    return [one for one in worst_first(outages) if one.verdict not in passed_over] if outages else []


def _branch(outage: Outage) -> str:
    return f"{outage.start}-{outage.end}" + (f" circuit {outage.circuit}" if outage.circuit else "")


def _end_rows(contents: ReportContents, certificate: Certificate) -> list[Row]:
    if contents.interval:
        ends = [_end(contents, certificate, side) for side in (0, 1)]
        return [Row("Lower end", ends[0]), Row("Upper end", ends[1])]
    ranges = contents.ranges
    if not (ranges and ranges.stable):
        return [Row("Limit", "No range around the power flow is certified.")]
    beyond = " ".join(
        _beyond(contents, side, f"{contents.mw.amount(ranges.stable[side])}") for side in (0, 1)
    )
    passing = f"The eigenvalues pass from {contents.mw.span(*ranges.stable)}."
    return [Row("Limit", f"No range around the power flow is certified. {passing} {beyond}")]


def _end(contents: ReportContents, certificate: Certificate, side: int) -> str:
    """Whether the grid ends the range on that side, or only the certificate."""
    ranges, interval = contents.ranges, contents.interval
    assert ranges and interval
    end = interval[side]
    text = f"{contents.mw.amount(end)}."
    if end == 0 and not ranges.transfer:
        return f"{text} Every scaled load is off."
    if ranges.stable and ranges.stable[side] == end:
        return f"{text} {_beyond(contents, side, 'that')}"
    limiting = [name for name, own in ranges.subsystems.items() if own and own[side] == end]
    if ranges.single and ranges.single[side] != end:
        cause = "its last piece ends"
    elif limiting:
        cause = f"{some(limiting, 3)} {'leaves its region' if len(limiting) == 1 else 'leave their regions'}"
    else:
        cause = "the network's part of it fails" if certificate.terminal else "it covers no other load"
    if not ranges.stable:
        return f"{text} The certificate ends there, as {cause}. The grid may be stable beyond."
    if abs(ranges.stable[side] - end) >= NEAR_THE_END:
        text += f" The certificate ends there, as {cause}."
    exact = "With no error in the data, the" if certificate.tolerances else "The"
    further = f"{exact} eigenvalues pass as far as {contents.mw.amount(ranges.stable[side])}."
    return f"{text} {further} {_beyond(contents, side, 'that')}"


def _beyond(contents: ReportContents, side: int, place: str) -> str:
    assert contents.ranges
    cause = contents.ranges.stable_ends[side]
    if cause == Obstacle.NONE.value:
        cause = "nothing was looked at"
    return sentence(f"{('Below', 'Above')[side]} {place}, {cause}")


def _outage_rows(contents: ReportContents, certificate: Certificate) -> list[Row]:
    if not (outages := contents.outages):
        return []
    counts = Counter(one.verdict for one in worst_first(outages))
    verdicts = ", ".join(f"{count} {_WORST_FIRST[verdict]}" for verdict, count in counts.items())
    text = f"Of {plural(len(outages.outages), 'branch')}: {verdicts or 'none'}. "
    text += f"Each verdict is on {contents.mw.added_to(outages.scope)}"
    text += ", without the tolerances." if certificate.tolerances else "."
    warned = [one for one in outages.outages if one.verdict == OutageVerdict.CERTIFIED.value and one.reason]
    if warned:
        others = f" The table has {len(warned) - 1} more like it." if warned[1:] else ""
        text += f" With branch {_branch(warned[0])} out, {warned[0].reason}.{others}"
    return [Row("Outages", text)]


def _damping_rows(contents: ReportContents) -> list[Row]:
    """These are eigenvalues at some loads, and so no claim of the certificate."""
    samples = contents.damping
    if not samples or not (contents.result.certified or contents.request.span):
        return []
    own = next(one for one in samples if one.scale == 1)
    least = min(samples, key=lambda one: one.damping)
    text = f"The least damping ratio is {100 * own.damping:z.2f} % at the power flow"
    if len(samples) > 1 and least is own:
        text += f", and by eigenvalues no lower at {plural(len(samples) - 1, 'other point')} of the range"
    elif len(samples) > 1:
        text += (
            f". By eigenvalues at {len(samples)} points of the range, it is lowest at "
            f"{contents.mw.span(least.scale, least.scale)}, with {100 * least.damping:z.2f} %"
        )
    if not contents.spectrum.complete:
        text += ", among the modes that a sparse search found"
    return [Row("Damping", f"{text}.")]


def _steady_state_rows(contents: ReportContents) -> list[Row]:
    ranges = contents.ranges
    if not ranges:
        return []
    rows = []
    if ranges.transfer and ranges.tie_mw:
        low, own, high = ranges.tie_mw
        carried = f"They carry {low:z,.0f} to {high:z,.0f} MW out of area {ranges.transfer.sending}"
        rows.append(Row("Ties", f"{carried}, and {own:z,.0f} MW at the power flow."))
    if ranges.remarks:
        rows.append(Row("In the range", sentence("; ".join(ranges.remarks))))
    return rows


def _checked_rows(contents: ReportContents, certificate: Certificate, spans: list[Interval]) -> list[Row]:
    """The range that was followed may be wider than the one that the search aimed at, and wrote down."""
    mw = contents.mw
    rows = how_checked(certificate, mw, spans)
    if (proof := contents.load_proof) and not proof.proved:
        cause = proof.reason.partition(". This much is proved")[0].removesuffix(
            ". No part of the range is proved"
        )
        more = " kras prove --loads takes more --seconds." if cause.endswith("the time ran out") else ""
        rows.append(Row("Proof stopped", sentence(mw.added_to(cause)) + more))
    low, high = next(span for span in claimed_spans(certificate) if span[0] <= 1 <= span[1])
    if contents.interval and (contents.interval[0] < low or high < contents.interval[1]):
        text = (
            f"The certificate was made for {mw.span_with_scales(low, high)}, and kras check repeats that. "
            "The same checks pass further, out to the ends above, and kras range repeats those."
        )
        rows.append(Row("In the file", text))
    return rows


def _next_steps(contents: ReportContents, certificate: Certificate) -> Iterator[str]:
    """The most pressing first."""
    request, ranges = contents.request, contents.ranges
    if failing := failing_outages(contents.outages):
        first = failing[0]
        advice = " kras tune --outages retunes for them." if "eigenvalue " in first.reason else ""
        cause = sentence(contents.mw.added_to(first.reason))
        yield f"Look first at the outage of branch {_branch(first)}. {cause}{advice}"
    if not request.requirement and min((one.damping for one in contents.damping), default=1) < USUAL_DAMPING:
        yield (
            "Planners ask for 3 or 5 % of damping, and the grid has less than 5 % in places. "
            "Run it with --damping and your criterion. kras tune finds settings that give more."
        )
    low, high = contents.interval or (1.0, 1.0)
    stable = ranges.stable if ranges else None
    if stable and max(low - stable[0], stable[1] - high) >= NEAR_THE_END:
        more_time = "" if request.span or request.extras else ", and give more --seconds"
        yield f"The eigenvalues allow a wider range. Ask for it with {request.range_flag}{more_time}."
    if not contents.outages:
        yield "Add --outages for a verdict on the loss of each branch."
    if not certificate.tolerances:
        yield "Add --tolerance NAME=SHARE to cover errors in the devices' data."
    yield "kras screen checks your own hours of load against this certificate."
