"""Chooses the method and the filters for a wanted set, and falls back before it gives up."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from kras.certificate.model import Claims
from kras.errors import InputError, quoted, suggest
from kras.search.admm.options import AdmmOptions
from kras.search.checkpoint import Checkpoint
from kras.search.filters import Filters, parse_filters, pole_choices
from kras.search.newton import solve_by_newton
from kras.search.rounds import Method, Result, Search
from kras.search.wanted import Hopeless, Wanted, wanted_points
from kras.system.equations import equations_of
from kras.system.study import Study
from kras_kernels.kernel import BACKENDS

METHODS = ("auto", "central", "newton", "admm", "admm-plain")
# Entries of all the X together. The dense Newton system has this many rows.
_MOST_UNKNOWNS, _MOST_FOR_AUTO_FILTERS, _MOST_FOR_ONE_THREAD = 30_000, 9_000, 1_000
_MOST_FOR_SECOND_OPINION, _MOST_AFTER_A_BREAKDOWN = 200, 2000  # for which auto also tries central
_LARGEST_DENSE_CONE = 60  # for a general solver


class Searcher:
    """The user's choice of method, applied to one wanted set after another."""

    def __init__(
        self,
        study: Study,
        method: str,
        filters: Filters,
        solver: str | None,
        backend: str,
        admm: AdmmOptions | None,
        ray: str | None,
        checkpoint: Checkpoint,
    ) -> None:
        for name, value, known in (("method", method, METHODS), ("backend", backend, BACKENDS)):
            if value not in known:
                raise InputError(f"unknown {name} {quoted(value)}; {suggest(value, known)}")
        if method == "auto" and (ray or admm or solver):
            method = "admm" if ray or admm else "central"
        if (ray or admm) and not method.startswith("admm"):
            raise InputError(
                f"Ray and the ADMM options are for the methods admm and admm-plain, not for {method}"
            )
        if solver and method == "newton":
            raise InputError("the method newton uses no CVXPY solver; choose central or admm to name one")
        if not equations_of(study).states:
            raise InputError(f"{study.name}: no device has states, so there is nothing to certify")
        self.study, self.method, self.poles, self.solver = study, method, parse_filters(filters), solver
        self.backend, self.admm, self.checkpoint = backend, admm, checkpoint
        self.ray: Any = None  # the connected module, while there is one

    def cover(self, claims: Claims) -> Result:
        """Tries filters, and then another method, before it gives up."""
        try:
            wanted = wanted_points(self.study, claims)
            first, infeasible = self.attempt(wanted, self.poles or ())
            if first.certified:
                return first
            wanted.require_stable(300)
            choices = pole_choices(self.study) if self.poles is None else []
            choices = [poles for poles in choices if unknowns(wanted, poles) <= _MOST_FOR_AUTO_FILTERS]
            fallbacks = [(poles, self.method) for poles in choices]
            most = _MOST_FOR_SECOND_OPINION if infeasible else _MOST_AFTER_A_BREAKDOWN
            if self.method == "auto" and unknowns(wanted, self.poles or ()) <= most:
                fallbacks.append((self.poles or (), "central"))
            for poles, method in fallbacks:
                if (result := self.attempt(wanted, poles, method)[0]).certified:
                    return result
        except Hopeless as error:
            return Result(False, str(error), method="none" if self.method == "auto" else self.method)
        tried = ", or ".join(" and ".join(f"{pole:g}" for pole in poles) for poles in choices)
        advice = f" Port filters at {tried} rad/s did not help." if tried else ""
        advice += " Ask for less." if len(wanted.points) > 1 or claims.box else ""
        advice += " Port filters may help." if self.poles == () else ""
        reason = f"{first.reason}.{advice} This does not show that the grid is unstable."
        return dataclasses.replace(first, reason=reason)

    def attempt(
        self, wanted: Wanted, poles: tuple[float, ...], name: str | None = None
    ) -> tuple[Result, bool]:
        """Also says whether the solver showed that nothing fits."""
        size = unknowns(wanted, poles)
        if size > _MOST_UNKNOWNS:
            raise Hopeless(f"the X have {size} entries in all, and the search takes at most {_MOST_UNKNOWNS}")
        # Threads only slow the small matrices down.
        threads = threadpool_limits(1 if size < _MOST_FOR_ONE_THREAD else None, "blas")
        with threads, self._method(name or self.method, wanted, poles) as method:
            search = Search(wanted, poles, method, self.backend, self.checkpoint)
            return search.run(), search.infeasible

    def extend(self, result: Result, claims: Claims, wanted: Wanted | None = None) -> Result | None:
        """One try at more than `result` covers, with its method and filters."""
        assert result.certificate is not None
        with contextlib.suppress(Hopeless):
            wanted = wanted or wanted_points(self.study, claims)
            wider = self.attempt(wanted, result.certificate.filters, result.method)[0]
            return wider if wider.certified else None
        return None

    @contextlib.contextmanager
    def _method(self, name: str, wanted: Wanted, poles: tuple[float, ...]) -> Iterator[Method]:
        if name in ("auto", "newton"):
            # For the nominal point alone, a large grid is not worth the steps that only add slack.
            nominal = len(wanted.points) == 1 and not wanted.claims.box
            hurried = nominal and unknowns(wanted, poles) > _MOST_FOR_ONE_THREAD
            yield Method("newton", functools.partial(solve_by_newton, closeness=30.0 if hurried else 0.3))
            return
        from kras.search.cones import checked_solver

        solver = checked_solver(self.solver)
        if name == "central":
            from kras.search.central import solve_centrally

            sparse = 2 * len(wanted.listed) * (1 + len(poles)) > _LARGEST_DENSE_CONE
            yield Method(name, lambda problem, slot: solve_centrally(problem, solver), sparse=sparse)
            return
        from kras.search.admm.run import Admm

        with Admm(self.admm or AdmmOptions(), name == "admm-plain", solver, self.ray) as admm:
            yield Method(name, admm.solve, scaled=name == "admm")


def unknowns(wanted: Wanted, poles: tuple[float, ...]) -> int:
    port = 4 + 4 * len(poles)
    return len(wanted.listed) * port * (port + 1) // 2
