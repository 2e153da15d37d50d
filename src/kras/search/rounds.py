"""One search: solve, add the wanted points that fail, and solve again until none is left."""

from dataclasses import dataclass, field, replace

import numpy as np

from kras import progress
from kras.certificate.model import Certificate, Evidence, Piece, evidence_table, with_evidence
from kras.devices.source import Source
from kras.errors import quoted, some
from kras.inequality.port import Port
from kras.regions.sweeps import sample_box
from kras.search.budget import Budget
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage
from kras.search.networks import NetworkScenarios
from kras.search.problem import Matrices, Outcome, Problem, Solution, Solver
from kras.search.scenarios import Scenarios
from kras.search.slopes import scheduling_variable
from kras.system.subsystem import Subsystem
from kras.tabular import Tabular
from kras.verify.recheck import recheck, recheck_piece

_MOST_ROUNDS = 30
_POLISHING_ROUNDS = 8  # after these, a point near the edge but inside is good enough
_LARGEST_X = 1e3
_EPSILON = 1e-4
_FRESH_SAMPLES = 1_000_000


@dataclass(frozen=True)
class CertificateForm:
    """What a certificate may use beside a constant P and X."""

    poles: tuple[float, ...] = ()
    slopes: bool = False
    blend: bool = False  # only a piece can be one


@dataclass(frozen=True)
class Result(Tabular):
    """What `certify` found. `certificate` is None unless it passed the recheck, and `reason` says why.

    `iterations` counts the solver's steps, and `rounds` its solves. `history` has a row for each ADMM
    iteration: the residuals r and s, and the least t_i.
    """

    certified: bool
    reason: str
    certificate: Certificate | None = field(default=None, repr=False)
    method: str = "none"
    iterations: int = 0
    rounds: int = 0
    history: tuple[tuple[float, float, float], ...] = field(default=(), repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        return evidence_table(self.certificate.evidence if self.certificate else (), self.reason)


@dataclass(frozen=True)
class Attempt:
    """For a piece, `result` has no certificate: what passed the recheck is `piece`, with its `evidence`."""

    result: Result
    infeasible: bool = False  # shown by the solver, rather than given up on
    piece: Piece | None = None
    evidence: tuple[Evidence, ...] = ()


class _Failure(Exception):
    pass


class Search:
    def __init__(
        self,
        coverage: Coverage,
        form: CertificateForm,
        solver: Solver,
        backend: str,
        checkpoint: Checkpoint,
        budget: Budget,
    ) -> None:
        self._coverage = coverage
        self._form = form
        self._solver = solver
        self._backend = backend
        self._checkpoint = checkpoint
        self._budget = budget
        self._solutions: list[Solution] = []
        low, high = coverage.span
        self._blend = form.blend and low < high
        self._shares = (coverage.operating.loads - low) / (high - low) if self._blend else None

    def run(self) -> Attempt:
        try:
            return self._confirmed(self._rounds())
        except np.linalg.LinAlgError:
            return Attempt(self._result(f"the {self._solver.name} method's answer was not accurate enough"))
        except _Failure as failure:
            return Attempt(self._result(str(failure)), self._solutions[-1].outcome is Outcome.INFEASIBLE)

    def _result(self, reason: str, certificate: Certificate | None = None) -> Result:
        steps = sum(solution.iterations for solution in self._solutions)
        history = tuple(row for solution in self._solutions for row in solution.history)
        return Result(
            certificate is not None,
            reason,
            certificate,
            self._solver.name,
            steps,
            len(self._solutions),
            history,
        )

    def _rounds(self) -> list[Certificate]:
        """The ends, which cover every wanted point by the search's own arithmetic."""
        coverage = self._coverage
        study = coverage.study
        solver = self._solver
        port = Port(len(self._form.poles), bool(study.symmetry.frames))
        subsystems = list(coverage.listed)
        if not coverage.is_piece and solver.keeps_every_bus(len(subsystems), port):
            known = set(subsystems)
            subsystems += [s for s in study.subsystems if s not in known and not isinstance(s.device, Source)]
        mix = (
            np.ones((len(coverage.operating), 1))
            if self._shares is None
            else np.column_stack([1 - self._shares, self._shares])
        )
        networks = NetworkScenarios(coverage, subsystems, port, mix, scaled=solver.scaled)
        scenarios = [self._scenarios(subsystem) for subsystem in subsystems]
        good_enough = None  # covers all that is wanted, but with some points near an edge
        for number in range(_MOST_ROUNDS):
            local = [
                own.problem(self._form.poles, units, scaled=solver.scaled)
                for own, units in zip(scenarios, networks.units, strict=True)
            ]
            problem = Problem(
                local, networks.networks, networks.mix, port, coverage.single_point, coverage.is_piece
            )
            data = [
                *(ports.maps.data for ports in problem.networks),
                *(part for own in local for part in (own.F, own.W, own.mix)),
            ]
            solution = solver.solve(problem, self._checkpoint.slot(solver.name, data), self._budget)
            self._solutions.append(solution)
            if solution.outcome is not Outcome.SOLVED:
                if good_enough:
                    return good_enough
                raise _Failure(self._explain(solution))
            ends = self._ends(scenarios[: len(coverage.listed)], solution.matrices)
            if coverage.single_point:
                return ends
            found = [networks.add_failures(solution.matrices, [own.used for own in local])]
            with progress.task("Looking for points that fail", len(coverage.listed)) as advance:
                for own in scenarios[: len(coverage.listed)]:
                    found.append(
                        own.add_failures(
                            [end.region(own.subsystem.name) for end in ends], self._backend, number
                        )
                    )
                    advance(1)
            if not any(outside for _, outside in found):
                good_enough = ends
                if coverage.is_piece or number >= _POLISHING_ROUNDS or not any(near for near, _ in found):
                    return ends
        if good_enough:
            return good_enough
        names = ["the network", *(quoted(subsystem.name) for subsystem in coverage.listed)]
        failing = [name for name, (_, outside) in zip(names, found, strict=True) if outside]
        raise _Failure(f"after {_MOST_ROUNDS} rounds, wanted operating points still fail at {some(failing)}")

    def _scenarios(self, subsystem: Subsystem) -> Scenarios:
        study = self._coverage.study
        parameters, points = study.equations.local(subsystem, self._coverage.operating.points)
        sloped = self._form.slopes and (subsystem.structure.states or self._form.poles)
        return Scenarios(
            subsystem,
            (parameters, points),
            box=self._coverage.claims.box,
            turn=study.symmetry.turns.get(subsystem.name),
            variable=scheduling_variable(subsystem, parameters, points) if sloped else None,
            shares=self._shares,
        )

    def _ends(self, scenarios: list[Scenarios], matrices: list[Matrices]) -> list[Certificate]:
        study = self._coverage.study
        factor = _LARGEST_X / max(np.abs(own.X).max() for own in matrices[: len(scenarios)])
        claims = {} if self._coverage.is_piece else {"claims": self._coverage.claims}
        framed = {"frames": study.symmetry.frames, "turns": study.symmetry.turns}
        ends = [Certificate(study, 0.0, self._form.poles, {}, **claims, **framed) for _ in matrices[0].X]  # type: ignore[arg-type]
        for own, found in zip(scenarios, matrices, strict=False):
            name = own.subsystem.name
            for k, end in enumerate(ends):
                P = factor * found.P[k]
                if own.variable:
                    P, end.slopes[name] = own.variable.split(factor * found.P)
                end.matrices[name] = P, factor * found.X[k]
        room = min(own.largest_epsilon([end.region(own.subsystem.name) for end in ends]) for own in scenarios)
        return [replace(end, epsilon=float(f"{min(_EPSILON, room / 1000):.0e}")) for end in ends]

    def _confirmed(self, ends: list[Certificate]) -> Attempt:
        piece = (
            Piece(tuple(ends), self._coverage.span, self._coverage.claims)
            if self._coverage.is_piece
            else None
        )
        verdict = recheck_piece(piece) if piece else recheck(ends[0])
        if not verdict.certified:
            raise _Failure(f"the {self._solver.name} method's answer failed the recheck: {verdict.reason}")
        if piece:
            return Attempt(self._result(verdict.reason), piece=piece, evidence=verdict.evidence)
        certificate = with_evidence(ends[0], *verdict.evidence)
        if box := certificate.claims.box:
            sweeps, evidence = sample_box(certificate, box, _FRESH_SAMPLES, self._backend)
            if failing := [quoted(found.device) for found in sweeps if found.inside < found.samples]:
                raise _Failure(f"fresh samples of the box fell outside the regions of {some(failing)}")
            certificate = with_evidence(certificate, evidence)
        return Attempt(self._result(verdict.reason, certificate))

    def _explain(self, solution: Solution) -> str:
        found = "no P and X fit"
        if solution.outcome is Outcome.GAVE_UP:
            found = f"the {self._solver.name} method stopped, because {solution.trouble}"
        if solution.blame is None or not np.any(solution.blame > 0):
            return found
        listed = self._coverage.listed
        shares = np.maximum(solution.blame[: len(listed)], 0) / np.maximum(solution.blame, 0).sum()
        worst = [k for k in np.argsort(-shares)[:4] if shares[k] >= shares.max() / 4]
        names = ", ".join(f"{quoted(listed[k].name)} ({100 * shares[k]:.0f} %)" for k in worst)
        return f"{found}; the subsystems that limit the search most are {names}"
