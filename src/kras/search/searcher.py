"""Runs single attempts on one study, and tries them in order for one whole certificate."""

import contextlib
import dataclasses
import functools
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from kras.certificate.claims import Claims
from kras.inequality.port import Port
from kras.search.budget import Budget, in_parallel
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage, NoCertificate, coverage_of
from kras.search.filters import pole_choices
from kras.search.methods import SOLVERS
from kras.search.options import SearchOptions, Slopes
from kras.search.rounds import Attempt, CertificateForm, Result, Search
from kras.system.study import Study

# Sizes are the entries of all the X together.
_MOST_FOR_ONE_THREAD = 1_500
_MOST_FOR_ONE_FILTER, _MOST_FOR_TWO_FILTERS = 30_000, 35_000  # that the search tries unasked
_MOST_FOR_SECOND_OPINION, _MOST_AFTER_A_BREAKDOWN = 200, 2000


@dataclasses.dataclass
class Searcher:
    study: Study
    options: SearchOptions
    checkpoint: Checkpoint = dataclasses.field(default_factory=lambda: Checkpoint(None))
    ray: Any = None  # the connected module, while there is one

    def size(self, subsystems: int, poles: tuple[float, ...]) -> int:
        return subsystems * Port(len(poles), bool(self.study.symmetry.frames)).unknowns

    @functools.cached_property
    def _poles_from_modes(self) -> list[tuple[float, ...]]:
        return pole_choices(self.study) if self.options.poles is None else []

    def more_filters(self, subsystems: int, poles: tuple[float, ...]) -> list[tuple[float, ...]]:
        """What the search may try after these poles, the cheapest first."""
        pairs = zip(self._poles_from_modes, (_MOST_FOR_ONE_FILTER, _MOST_FOR_TWO_FILTERS), strict=False)
        return [
            more for more, most in pairs if len(more) > len(poles) and self.size(subsystems, more) <= most
        ]

    def attempt(
        self,
        coverage: Coverage,
        form: CertificateForm,
        method: str | None = None,
        budget: Budget | None = None,
    ) -> Attempt:
        count = len(coverage.listed)
        port = Port(len(form.poles), bool(self.study.symmetry.frames))
        # NumPy and SciPy each have their own BLAS threads, which get in each other's way on small matrices.
        small = count * port.unknowns * (1 + form.blend) < _MOST_FOR_ONE_THREAD
        threads = (
            threadpool_limits(1, "blas") if small and not in_parallel.get() else contextlib.nullcontext()
        )
        with threads, SOLVERS[method or self.options.method](self.options, self.ray) as solver:
            needed = solver.bytes_needed(count, self.study.network.size, port, 1 + form.blend)
            if needed > (available := psutil.virtual_memory().available):
                raise NoCertificate(
                    f"the {solver.name} method would need about {needed / 1e9:.3g} GB of memory for "
                    f"{count} subsystems, "
                    f"and {available / 1e9:.3g} GB are free"
                )
            return Search(
                coverage, form, solver, self.options.backend, self.checkpoint, budget or Budget()
            ).run()

    def cover(self, coverage: Coverage, poles: tuple[float, ...] = (), most: float = float("inf")) -> Result:
        """Tries more filters than `poles`, up to the size `most`, and then another solver, before it gives
        up.
        """
        options = self.options
        count = len(coverage.listed)
        plain = CertificateForm(options.poles or poles, options.slopes is Slopes.ALWAYS)
        first = self.attempt(coverage, plain)
        if first.result.certified:
            return first.result
        coverage.require_stable(300)
        choices = [more for more in self.more_filters(count, plain.poles) if self.size(count, more) <= most]
        fallbacks = [(dataclasses.replace(plain, poles=more), options.method) for more in choices]
        if options.second_opinion and self.size(count, plain.poles) <= (
            _MOST_FOR_SECOND_OPINION if first.infeasible else _MOST_AFTER_A_BREAKDOWN
        ):
            fallbacks.append((plain, "central"))
        last = first.result
        for form, method in fallbacks:
            with contextlib.suppress(NoCertificate):  # too large for the memory
                result = self.attempt(coverage, form, method).result
                if result.certified:
                    return result
                last = result if method == options.method else last
        tried = ", or ".join(" and ".join(f"{pole:g}" for pole in more) for more in choices)
        advice = f" Port filters at {tried} rad/s did not help." if tried else ""
        richest = (choices or [plain.poles])[-1]
        if untried := [more for more in self._poles_from_modes if len(more) > len(richest)]:
            option = ",".join(f"{pole:g}" for pole in untried[0])
            advice += f" The grid is large, so --filters {option} was not tried; it is slow, but may help."
        advice += " Port filters (--filters auto) may help." if options.poles == () else ""
        advice += "" if coverage.single_point else " A narrower request may fit."
        return dataclasses.replace(
            last, reason=f"{last.reason}.{advice} This does not show that the grid is unstable."
        )

    def extend(
        self,
        result: Result,
        wanted: Claims | Coverage,
        form: CertificateForm | None = None,
        budget: Budget | None = None,
    ) -> Result | None:
        """One try at more than `result` covers, with its method, and by default in its form."""
        assert result.certificate is not None
        form = form or CertificateForm(result.certificate.filters, self.options.slopes is Slopes.ALWAYS)
        with contextlib.suppress(NoCertificate):
            coverage = wanted if isinstance(wanted, Coverage) else coverage_of(self.study, wanted)
            wider = self.attempt(coverage, form, result.method, budget).result
            return wider if wider.certified else None
        return None
