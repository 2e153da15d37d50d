"""Makes the solver that a method's name stands for. CVXPY is imported only for those that need it."""

import contextlib
from collections.abc import Callable
from typing import Any

from kras.search.options import SearchOptions
from kras.search.problem import Solver
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.newton.interior_point import InteriorPoint

Managed = contextlib.AbstractContextManager[Solver]


def _interior_point(options: SearchOptions, ray: Any) -> Managed:
    return contextlib.nullcontext(InteriorPoint())


def _central(options: SearchOptions, ray: Any) -> Managed:
    from kras.search.solvers.central import Central

    return contextlib.nullcontext(Central(options.solver))


def _admm(options: SearchOptions, ray: Any, *, as_published: bool = False) -> Managed:
    from kras.search.solvers.admm.run import Admm

    return Admm(options.admm or AdmmOptions(), options.solver, ray, as_published=as_published)


SOLVERS: dict[str, Callable[[SearchOptions, Any], Managed]] = {
    "central": _central,
    "newton": _interior_point,
    "admm": _admm,
    "admm-plain": lambda options, ray: _admm(options, ray, as_published=True),
}
