"""One attempt: solve, add the wanted points that fail, and solve again until none is left."""

from dataclasses import replace

import numpy as np

from kras import progress
from kras.certificate.matrix_set import MatrixSet
from kras.certificate.model import with_evidence, with_matrices
from kras.devices.source import Source
from kras.errors import quoted, some
from kras.inequality.port import Port
from kras.regions.sweeps import sample_box
from kras.search import policy
from kras.search.budget import Budget
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage
from kras.search.linearised import RESERVE, far_apart
from kras.search.networks import NetworkScenarios
from kras.search.outcome import SearchOutcome, SearchStatus
from kras.search.policy import CertificateForm
from kras.search.problem import Matrices, Problem, Solution, Solver, SolverStatus
from kras.search.scenarios import Scenarios
from kras.verify.points import judge
from kras.verify.symmetry import framed_islands

_MOST_ROUNDS = 30
# Rechecks that may fail before the slack counts as too thin. A range of loads has pieces to fall back on.
_MOST_RECHECKS, _MOST_RECHECKS_OF_A_RANGE = 4, 1
_POLISHING_ROUNDS = 8  # after these, a point near the edge but inside is good enough
_LARGEST_X = 1e3
_EPSILON = 1e-4
_FRESH_SAMPLES = 1_000_000
_MOST_ROWS, _FIRST_ROWS, _ROWS_ADDED = 600, 150, 30  # of more than the most, each round looks at only some
_ROWS_AT_ONCE = 512
Ends = tuple[MatrixSet, ...]


class ScenarioRounds:
    """Looks for matrices of one form that cover `coverage`, with one solver."""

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
        self._listed = coverage.listed(form.terminal)
        self._port = Port(len(form.poles), bool(coverage.blank.frames), form.terminal)
        count = len(coverage.operating)
        self._rows = (
            np.arange(count) if count <= _MOST_ROWS else self._far_apart(np.arange(count), _FIRST_ROWS)
        )

    def _far_apart(self, rows: np.ndarray, more: int) -> np.ndarray:
        return rows[far_apart(self._coverage.operating.points.values[rows], more)]

    def run(self) -> SearchOutcome:
        try:
            self._begin()
            outcome = self._rounds()
        except np.linalg.LinAlgError:
            reason = f"the {self._solver.name} method's answer was not accurate enough"
            outcome = SearchOutcome(SearchStatus.GAVE_UP, reason)
        return replace(
            outcome,
            form=self._form,
            method=self._solver.name,
            iterations=sum(solution.iterations for solution in self._solutions),
            rounds=len(self._solutions),
            history=tuple(row for solution in self._solutions for row in solution.history),
        )

    def _begin(self) -> None:
        coverage, form, study = self._coverage, self._form, self._coverage.study
        subsystems = list(self._listed)
        one_network = not coverage.folds_changing_loads(form.terminal)
        if one_network and self._solver.keeps_every_bus(len(subsystems), self._port):
            known = set(subsystems)
            subsystems += [s for s in study.subsystems if s not in known and not isinstance(s.device, Source)]
        low, high = coverage.span
        shares = (coverage.operating.loads - low) / (high - low) if form.blend and low < high else None
        mix = (
            np.ones((len(coverage.operating), 1)) if shares is None else np.column_stack([1 - shares, shares])
        )
        self._scenarios = [
            Scenarios(coverage, subsystem, form, shares, self._rows) for subsystem in subsystems
        ]
        islands = framed_islands(coverage.blank)
        self._turns = dict(study.symmetry.turns)
        for own, subsystem in zip(self._scenarios, subsystems, strict=True):
            if own.has_an_angle and study.network.island_of(subsystem.bus) in islands:
                self._turns.setdefault(subsystem.name, np.zeros(subsystem.structure.states))
        scaled = self._solver.scaled
        self._networks = NetworkScenarios(
            coverage, subsystems, self._port, mix, self._rows, turning=self._turns, scaled=scaled
        )
        for own, units in zip(self._scenarios, self._networks.units, strict=True):
            own.begin(units, self._turns.get(own.subsystem.name), scaled=scaled)
        self._of_listed = self._scenarios[: len(self._listed)]

    def _rounds(self) -> SearchOutcome:
        coverage = self._coverage
        good_enough = None  # covers all that is wanted, but with some points near an edge
        rechecks = _MOST_RECHECKS_OF_A_RANGE if coverage.claims.loads else _MOST_RECHECKS
        for number in range(_MOST_ROUNDS):
            solution = self._solve()
            if solution.status is not SolverStatus.SOLVED:
                return self._confirmed(good_enough) if good_enough else self._failure(solution)
            ends = self._ends(solution.matrices)
            if coverage.single_point:
                return self._confirmed(ends)
            reserves = self._add_failures(ends, solution, number)
            if self._form.impatient and min(reserves[1:]) < policy.HOPELESS:
                return SearchOutcome(
                    SearchStatus.GAVE_UP, "one storage matrix is far from fitting every point"
                )
            if min(reserves) <= 0:
                continue
            good_enough = ends
            polishing = coverage.wide and not self._form.free_storage and number < _POLISHING_ROUNDS
            if polishing and min(reserves) < RESERVE:
                continue
            outcome = self._confirmed(ends)
            if outcome.certified:
                inside_tolerances = [own.add_failures_inside_tolerances() for own in self._of_listed]
                if not any(inside_tolerances):
                    return outcome
            elif (rechecks := rechecks - 1) < 0 or not self._add_what_the_recheck_found(
                ends, solution, number
            ):
                return outcome
            good_enough = None
        if good_enough:
            return self._confirmed(good_enough)
        failing = tuple(
            one.name for one, reserve in zip(self._listed, reserves[1:], strict=True) if reserve <= 0
        )
        where = some(map(quoted, failing)) or "the network"
        reason = f"after {_MOST_ROUNDS} rounds, wanted operating points still fail at {where}"
        return SearchOutcome(SearchStatus.GAVE_UP, reason, limiting=failing)

    def _solve(self) -> Solution:
        coverage, networks = self._coverage, self._networks
        local = [own.problems() for own in self._scenarios]
        self._used = [problems[0].used for problems in local]
        problem = Problem(
            local, networks.networks, networks.mix, self._port, coverage.single_point, coverage.wide
        )
        data = [ports.maps.data for ports in problem.networks]
        data += [part for own in local for one in own for part in (*one.real_form[1:3], one.mix)]
        solution = self._solver.solve(problem, self._checkpoint.slot(self._solver.name, data), self._budget)
        self._solutions.append(solution)
        return solution

    def _add_failures(self, ends: Ends, solution: Solution, number: int) -> list[float]:
        """How much is left at the worst wanted point: of the network, and then of each subsystem."""
        reserves = [self._networks.add_failures(solution.matrices, self._used)]
        certificate = with_matrices(self._coverage.blank, ends[0])
        with progress.task("Looking for points that fail", len(self._listed)) as advance:
            for own in self._of_listed:
                reserves.append(
                    own.add_failures(certificate.region(own.subsystem.name), self._backend, number)
                )
                advance(1)
        return reserves

    def _add_what_the_recheck_found(self, ends: Ends, solution: Solution, number: int) -> bool:
        """The rounds skip some points, networks and frequencies. Says whether that was the cause."""
        coverage = self._coverage
        every_row = len(self._rows) == len(coverage.operating)
        if every_row and self._add_hidden_failures(ends):
            return True
        if coverage.folds_changing_loads(self._form.terminal) or not every_row:
            piece, covered = coverage.as_piece(ends), []
            for start in range(0, len(coverage.operating), _ROWS_AT_ONCE):
                some_points = coverage.operating[start : start + _ROWS_AT_ONCE]
                covered += [finding.covered for finding in judge(coverage.blank, piece, some_points)]
            failing = np.flatnonzero(np.logical_not(covered))
            self._networks.want(self._far_apart(failing, _ROWS_ADDED) if len(failing) else failing)
            if len(fresh := np.setdiff1d(failing, self._rows)):
                self._rows = np.append(self._rows, fresh := self._far_apart(fresh, _ROWS_ADDED))
                for own in self._scenarios:
                    own.want(fresh)
        hidden = not every_row and self._add_hidden_failures(ends)
        return min(self._add_failures(ends, solution, number)) <= 0 or hidden

    def _add_hidden_failures(self, ends: Ends) -> bool:
        found = [own.add_hidden_failures(ends[0].epsilon) for own in self._of_listed]
        return any(found)

    def _ends(self, answers: list[Matrices]) -> Ends:
        form, scenarios = self._form, self._of_listed
        factor = _LARGEST_X / max(np.abs(own.X).max() for own in answers[: len(scenarios)])
        answers = [Matrices([factor * P for P in own.P], factor * own.X) for own in answers[: len(scenarios)]]
        room = min(own.take(found) for own, found in zip(scenarios, answers, strict=True))
        ends = []
        for end in range(len(answers[0].X)):
            matrices, slopes, others = {}, {}, {}
            for own, found in zip(scenarios, answers, strict=True):
                name = own.subsystem.name
                P = found.P[0][end]
                if own.variable:
                    P, slopes[name] = own.variable.split(found.P[0])
                matrices[name] = P, found.X[end]
                if storages := own.other_storages(end):
                    others[name] = storages
            epsilon = float(f"{min(_EPSILON, room / 1000):.0e}")
            for_each_point = form.free_storage or (form.terminal and not form.slopes)
            ends.append(
                MatrixSet(
                    epsilon, form.poles, matrices, slopes, self._turns, form.terminal, for_each_point, others
                )
            )
        return tuple(ends)

    def _confirmed(self, ends: Ends) -> SearchOutcome:
        outcome = self._coverage.rechecked(ends)
        if not outcome.certified:
            reason = f"the {self._solver.name} method's answer failed the recheck: {outcome.reason}"
            return replace(outcome, reason=reason)
        if (certificate := outcome.certificate) and (box := certificate.claims.box):
            sweeps, evidence = sample_box(certificate, box, _FRESH_SAMPLES, self._backend)
            if failing := tuple(found.device for found in sweeps if found.inside < found.samples):
                reason = f"fresh samples of the box fell outside the regions of {some(map(quoted, failing))}"
                return SearchOutcome(SearchStatus.FAILED_RECHECK, reason, limiting=failing)
            return replace(outcome, certificate=with_evidence(certificate, evidence))
        return outcome

    def _failure(self, solution: Solution) -> SearchOutcome:
        status, found = SearchStatus.INFEASIBLE, "no storage and supply matrices fit"
        if solution.status is SolverStatus.GAVE_UP:
            status = SearchStatus.GAVE_UP
            found = f"the {self._solver.name} method stopped, because {solution.trouble}"
        if solution.blame is None or not np.any(solution.blame > 0):
            return SearchOutcome(status, found)
        shares = np.maximum(solution.blame[: len(self._listed)], 0) / np.maximum(solution.blame, 0).sum()
        worst = [k for k in np.argsort(-shares)[:4] if shares[k] >= shares.max() / 4]
        names = ", ".join(f"{quoted(self._listed[k].name)} ({100 * shares[k]:.0f} %)" for k in worst)
        reason = f"{found}; the subsystems that limit the search most are {names}"
        return SearchOutcome(status, reason, limiting=tuple(self._listed[k].name for k in worst))
