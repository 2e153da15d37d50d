"""Runs single attempts on one study, and the policy's tries for the plainest certificate."""

import contextlib
import dataclasses
import functools
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from kras.certificate.claims import Claims
from kras.certificate.model import Certificate
from kras.inequality.port import Port
from kras.search import policy
from kras.search.budget import Budget, OutOfTime, in_parallel
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage, coverage_of
from kras.search.filters import pole_choices
from kras.search.methods import SOLVERS
from kras.search.options import SearchOptions
from kras.search.outcome import OUT_OF_TIME, NoCertificate, SearchOutcome, SearchStatus
from kras.search.policy import CertificateForm, Policy
from kras.search.rounds import ScenarioRounds
from kras.system.study import Study

NOT_A_PROOF_OF_INSTABILITY = "This does not show that the grid is unstable."


@dataclasses.dataclass
class Searcher:
    """`blank` is a certificate with no matrices yet: a study, frames, requirement and tolerances."""

    blank: Certificate
    options: SearchOptions
    checkpoint: Checkpoint = dataclasses.field(default_factory=lambda: Checkpoint(None))
    ray: Any = None  # the connected module, while there is one

    @property
    def study(self) -> Study:
        return self.blank.study

    @functools.cached_property
    def policy(self) -> Policy:
        def choices() -> list[tuple[float, ...]]:
            return pole_choices(self.study, self.blank.requirement) if self.options.poles is None else []

        return Policy(self.study, self.options, functools.cache(choices))

    def attempt(
        self,
        wanted: Claims | Coverage,
        form: CertificateForm,
        method: str | None = None,
        budget: Budget | None = None,
    ) -> SearchOutcome:
        """One try in one form. Claims stand for a whole certificate."""
        try:
            coverage = wanted if isinstance(wanted, Coverage) else coverage_of(self.blank, wanted)
            count = len(coverage.listed(form.terminal))
            port = Port(len(form.poles), bool(self.blank.frames))
            small = count * port.unknowns * (1 + form.blend) < policy.MOST_FOR_ONE_THREAD
            threads = (
                threadpool_limits(1, "blas") if small and not in_parallel.get() else contextlib.nullcontext()
            )
            with threads, SOLVERS[method or self.options.method](self.options, self.ray) as solver:
                needed = solver.bytes_needed(count, self.study.network.size, port, 1 + form.blend)
                if needed > (available := psutil.virtual_memory().available):
                    return SearchOutcome(
                        SearchStatus.TOO_LARGE,
                        f"the {solver.name} method would need about {needed / 1e9:.3g} GB of memory for "
                        f"{count} subsystems, and {available / 1e9:.3g} GB are free",
                    )
                backend = self.options.backend
                return ScenarioRounds(
                    coverage, form, solver, backend, self.checkpoint, budget or Budget()
                ).run()
        except NoCertificate as error:
            return error.outcome
        except OutOfTime:
            return OUT_OF_TIME

    def plainest(self, coverage: Coverage, most: float = float("inf")) -> SearchOutcome:
        """Constant matrices, with as few filters as will do, up to the size `most`."""
        first = self.policy.first_form
        last = self.attempt(coverage, first)
        if last.status in (SearchStatus.CERTIFIED, SearchStatus.TOO_LARGE, SearchStatus.NO_MODEL):
            return last
        coverage.require_stable(300)
        count = len(coverage.listed(first.terminal))
        tries = self.policy.for_plain(count, infeasible=last.status is SearchStatus.INFEASIBLE, most=most)
        for form, method in tries:
            outcome = self.attempt(coverage, form, method)
            if outcome.certified:
                return outcome
            if method == self.options.method and outcome.status is not SearchStatus.TOO_LARGE:
                last = outcome
        tried = [form.poles for form, _ in tries if form != first]
        return dataclasses.replace(last, reason=f"{last.reason}. {self._advice(coverage, tried)}")

    def _advice(self, coverage: Coverage, tried: list[tuple[float, ...]]) -> str:
        sentences = []
        if tried:
            poles = ", or ".join(" and ".join(f"{pole:g}" for pole in more) for more in tried)
            sentences.append(f"Port filters at {poles} rad/s did not help.")
        if untried := self.policy.untried_filters(tried[-1] if tried else ()):
            option = ",".join(f"{pole:g}" for pole in untried[0])
            sentences.append(
                f"The grid is large, so --filters {option} was not tried; it is slow, but may help."
            )
        if self.options.poles == ():
            sentences.append("Port filters (--filters auto) may help.")
        if not coverage.single_point:
            sentences.append("A narrower request may fit.")
        return " ".join([*sentences, NOT_A_PROOF_OF_INSTABILITY])

    def extend(
        self,
        found: SearchOutcome,
        wanted: Claims | Coverage,
        form: CertificateForm | None = None,
        budget: Budget | None = None,
    ) -> SearchOutcome | None:
        """One try at more than was `found`, with its method, and by default in its form."""
        wider = self.attempt(wanted, form or found.form, found.method, budget)
        return wider if wider.certified else None
