"""Leaves out the operating conditions that no certificate can cover, where the user asked for that."""

import dataclasses
from collections import defaultdict

import numpy as np

from kras import progress
from kras.certificate.claims import Claims, ConditionRows
from kras.certificate.model import Certificate
from kras.errors import some
from kras.search.outcome import NoCertificate, SearchStatus
from kras.system.spectrum import spectrum_at

_MOST_SPECTRA = 1000  # with more rows, those are judged by the search alone


def without_failing_rows(blank: Certificate, claims: Claims) -> tuple[Claims, str]:
    """What is left, and a sentence on the rows with no steady state, a limiter or a failing mode."""
    study, conditions = blank.study, claims.conditions
    if conditions is None:
        return claims, ""
    failing = defaultdict(list)
    first = 0
    with progress.task("Looking at each condition", len(conditions)) as advance:
        for operating in ConditionRows(conditions, claims.rule).points(study):
            for row, limited in enumerate(study.equations.past_limits(operating.points)):
                if not operating.found[row]:
                    failing["no steady state was found"].append(first + row)
                elif limited:
                    failing["a limiter acts"].append(first + row)
                elif len(conditions) <= _MOST_SPECTRA and not spectrum_at(
                    study, operating.points[[row]]
                ).meets(blank.requirement):
                    failing[f"the eigenvalues do not show {blank.requirement}"].append(first + row)
                advance(1)
            first += len(operating)
    if not failing:
        return claims, ""
    kept = np.setdiff1d(np.arange(len(conditions)), np.concatenate(list(failing.values())))
    causes = "; ".join(
        f"{cause} in {some(map(conditions.label, rows), 3)}" for cause, rows in failing.items()
    )
    if not len(kept):
        raise NoCertificate(SearchStatus.NO_STEADY_STATE, f"no condition is left to cover: {causes}")
    if not len(conditions.labels):  # so that the rows that are left keep their numbers
        conditions = dataclasses.replace(conditions, labels=[f"row {k + 1}" for k in range(len(conditions))])
    sentence = (
        f"Left out, and not certified, are {len(conditions) - len(kept)} of {len(conditions)}: {causes}."
    )
    return dataclasses.replace(claims, conditions=conditions.rows(kept)), sentence
