"""Chooses the method, the filters and the slopes for a wanted set, and falls back before it gives up."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from kras.certificate.model import Claims
from kras.devices.unit import GeneratingUnit
from kras.errors import InputError, quoted, suggest
from kras.search.admm.options import AdmmOptions
from kras.search.checkpoint import Checkpoint
from kras.search.filters import Filters, parse_filters, pole_choices
from kras.search.newton import solve_by_newton
from kras.search.rounds import Form, Method, Result, Search
from kras.search.wanted import Hopeless, Wanted, wanted_points
from kras.system.equations import equations_of
from kras.system.study import Study
from kras_kernels.kernel import BACKENDS

METHODS = ("auto", "central", "newton", "admm", "admm-plain")
SLOPES = ("auto", "always", "none")
# Entries of all the X together. The dense Newton system has this many rows.
_MOST_UNKNOWNS, _MOST_FOR_AUTO_FILTERS = 30_000, 9_000
_MOST_FOR_ONE_THREAD, _MOST_FOR_FULL_SLACK = 3_000, 1_000
_MOST_FOR_SECOND_OPINION, _MOST_AFTER_A_BREAKDOWN = 200, 2000  # for which auto also tries central
_LARGEST_DENSE_CONE = 60  # for a general solver


class Searcher:
    """The user's choice of method, applied to one wanted set after another."""

    def __init__(
        self,
        study: Study,
        method: str,
        filters: Filters,
        slopes: str,
        solver: str | None,
        backend: str,
        admm: AdmmOptions | None,
        ray: str | None,
        checkpoint: Checkpoint,
    ) -> None:
        named = (
            ("method", method, METHODS),
            ("backend", backend, BACKENDS),
            ("choice of slopes", slopes, SLOPES),
        )
        for name, value, known in named:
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
        self.slopes, self.backend, self.admm, self.checkpoint = slopes, backend, admm, checkpoint
        self.ray: Any = None  # the connected module, while there is one

    def cover(self, claims: Claims) -> Result:
        """Tries filters, another method, and then slopes, before it gives up."""
        plain = Form(self.poles or (), self.slopes == "always")
        try:
            wanted = wanted_points(self.study, claims)
            first, infeasible = self.attempt(wanted, plain)
            if first.certified:
                return first
            wanted.require_stable(300)
            choices = self.pole_choices(len(wanted.listed))
            fallbacks = [(Form(poles, plain.slopes), self.method) for poles in choices]
            most = _MOST_FOR_SECOND_OPINION if infeasible else _MOST_AFTER_A_BREAKDOWN
            if self.method == "auto" and unknowns(len(wanted.listed), plain.poles) <= most:
                fallbacks.append((plain, "central"))
            if last_resort := self.slopes == "auto" and len(wanted.points) > 1 and has_units(self.study):
                fallbacks += [(Form(poles, True), self.method) for poles in choices or [plain.poles]]
            for form, method in fallbacks:
                if (result := self.attempt(wanted, form, method)[0]).certified:
                    return result
        except Hopeless as error:
            return Result(False, str(error), method="none" if self.method == "auto" else self.method)
        tried = ", or ".join(" and ".join(f"{pole:g}" for pole in poles) for poles in choices)
        advice = f" Port filters at {tried} rad/s did not help." if tried else ""
        advice += " Slopes in P did not help." if last_resort else ""
        advice += " Ask for less." if len(wanted.points) > 1 or claims.box else ""
        advice += " Port filters may help." if self.poles == () else ""
        reason = f"{first.reason}.{advice} This does not show that the grid is unstable."
        return dataclasses.replace(first, reason=reason)

    def pole_choices(self, subsystems: int) -> list[tuple[float, ...]]:
        """What "auto" may try for this many subsystems, the cheapest first."""
        choices = pole_choices(self.study) if self.poles is None else []
        return [poles for poles in choices if unknowns(subsystems, poles) <= _MOST_FOR_AUTO_FILTERS]

    def attempt(self, wanted: Wanted, form: Form, name: str | None = None) -> tuple[Result, bool]:
        """Also says whether the solver showed that nothing fits."""
        size = unknowns(len(wanted.listed), form.poles)
        if size > _MOST_UNKNOWNS:
            raise Hopeless(f"the X have {size} entries in all, and the search takes at most {_MOST_UNKNOWNS}")
        # NumPy and SciPy each have their own BLAS threads, which get in each other's way on small matrices.
        threads = threadpool_limits(1 if size < _MOST_FOR_ONE_THREAD else None, "blas")
        with threads, self._method(name or self.method, wanted, form.poles) as method:
            search = Search(wanted, form, method, self.backend, self.checkpoint)
            return search.run(), search.infeasible

    def extend(
        self, result: Result, claims: Claims, wanted: Wanted | None = None, form: Form | None = None
    ) -> Result | None:
        """One try at more than `result` covers, with its method, and by default in its form."""
        assert result.certificate is not None
        form = form or Form(
            result.certificate.filters, self.slopes == "always" or bool(result.certificate.slopes)
        )
        with contextlib.suppress(Hopeless):
            wanted = wanted or wanted_points(self.study, claims)
            wider = self.attempt(wanted, form, result.method)[0]
            return wider if wider.certified else None
        return None

    @contextlib.contextmanager
    def _method(self, name: str, wanted: Wanted, poles: tuple[float, ...]) -> Iterator[Method]:
        if name in ("auto", "newton"):
            # For the nominal point alone, a large grid is not worth the steps that only add slack.
            nominal = len(wanted.points) == 1 and not wanted.claims.box
            hurried = nominal and unknowns(len(wanted.listed), poles) > _MOST_FOR_FULL_SLACK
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


def unknowns(subsystems: int, poles: tuple[float, ...]) -> int:
    """The entries of all the X."""
    port = 4 + 4 * len(poles)
    return subsystems * port * (port + 1) // 2


def has_units(study: Study) -> bool:
    """Only then does "auto" take slopes. Other grids gain little, and keep to the paper's constant P."""
    return any(isinstance(subsystem.device, GeneratingUnit) for subsystem in study.subsystems)
