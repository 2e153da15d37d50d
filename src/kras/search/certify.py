"""From a study and what is wanted, to a rechecked certificate or a reason."""

import contextlib
import dataclasses

import numpy as np

from kras.certificate.model import Claims
from kras.errors import InputError, some
from kras.files import PathLike
from kras.regions.sweeps import check_radius
from kras.search.admm.options import AdmmOptions
from kras.search.checkpoint import Checkpoint
from kras.search.filters import Filters
from kras.search.rounds import Result
from kras.search.searcher import Searcher
from kras.search.wanted import wanted_points
from kras.search.widest import widest_load_range
from kras.system.conditions import Conditions, as_conditions
from kras.system.loading import Loading, check_scale
from kras.system.multistart import find_equilibria
from kras.system.study import Study

_STRETCHES = (1.5, 1.3, 1.15)


def certify(
    study: Study,
    *,
    loads: tuple[float, float] | None = None,
    box: float | None = None,
    equilibria: bool = False,
    conditions: Conditions | PathLike | None = None,
    method: str = "auto",
    filters: Filters = "auto",
    slopes: str = "auto",
    solver: str | None = None,
    backend: str = "auto",
    admm: AdmmOptions | None = None,
    ray: str | None = None,
    state: PathLike | None = None,
    widen: bool = False,
) -> Result:
    """Finds one certificate for the power flow and for all that is asked besides.

    `loads` is a range of load scales, `box` a radius, and `equilibria` adds every stable one that is found.
    `slopes` is "auto", "always" or "none": whether P may follow the operating point.
    `solver` names a CVXPY solver. `ray` is "local" or an address. With a `state` file, a search that was
    stopped goes on from there. With `widen` and nothing else asked, it finds a wide load range itself.
    """
    claims = _claims(loads, box, conditions)
    with Checkpoint(state) as checkpoint, contextlib.ExitStack() as stack:
        searcher = Searcher(study, method, filters, slopes, solver, backend, admm, ray, checkpoint)
        if ray:
            from kras.cluster import connected

            searcher.ray = stack.enter_context(connected(ray))
        if widen and loads is None and box is None and conditions is None and not equilibria:
            return widest_load_range(searcher)
        result = searcher.cover(claims)
        if equilibria and result.certified:
            result = _cover_equilibria(searcher, result, claims)
        return _widen_for_conditions(searcher, result) if conditions is not None else result


def _claims(
    loads: tuple[float, float] | None, box: float | None, conditions: Conditions | PathLike | None
) -> Claims:
    if loads is not None:
        for scale in (loads := (float(loads[0]), float(loads[1]))):
            check_scale(scale)
        if loads[0] > loads[1]:
            raise InputError(f"the load range {loads[0]:g} to {loads[1]:g} must have its lower end first")
    rows = None if conditions is None else as_conditions(conditions)
    return Claims(loads, None if box is None else check_radius(box), (), rows)


def _cover_equilibria(searcher: Searcher, result: Result, claims: Claims) -> Result:
    """All the stable ones at once, or else one after another for as long as they fit."""
    stable = [found.values for found in find_equilibria(searcher.study)[1:] if found.stable]
    kept = list(range(len(stable)))
    best = (
        searcher.extend(result, dataclasses.replace(claims, equilibria=tuple(stable))) if stable else result
    )
    if best is None:
        best, kept = result, []
        for k in range(len(stable)) if len(stable) > 1 else ():
            if wider := searcher.extend(
                result, dataclasses.replace(claims, equilibria=tuple(stable[j] for j in [*kept, k]))
            ):
                best, kept = wider, [*kept, k]
    numbers = some((k + 2 for k in [-1, *kept]), 50)
    summary = f"It covers {1 + len(kept)} of the {1 + len(stable)} stable equilibria found: number {numbers}."
    return dataclasses.replace(best, reason=f"{best.reason}. {summary}")


def _widen_for_conditions(searcher: Searcher, result: Result) -> Result:
    """Spends spare slack on conditions like the given ones, but further from their mean."""
    if result.certificate is None or result.certificate.claims.conditions is None:
        return result
    study, claims = searcher.study, result.certificate.claims
    wanted, factors = wanted_points(study, claims), result.certificate.claims.conditions.for_loads(study)
    for stretch in _STRETCHES if np.ptp(factors, axis=0).any() else ():
        points, found = Loading(study).at_factors(factors + (stretch - 1) * (factors - factors.mean(axis=0)))
        if wider := searcher.extend(result, claims, wanted.with_points(points[found])):
            return dataclasses.replace(wider, reason=result.reason)
    return result
