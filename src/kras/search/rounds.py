"""One search: solve, add the wanted points that fail, and solve again until none is left."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kras import progress
from kras.certificate.model import Certificate, with_evidence
from kras.certificate.recheck import check
from kras.devices.source import Source
from kras.errors import quoted, some
from kras.regions.sweeps import sample_box
from kras.search.checkpoint import Checkpoint, Slot
from kras.search.ports import network_ports
from kras.search.problem import Problem, Solution
from kras.search.scenarios import PastLimit, Scenarios
from kras.search.slopes import track_through
from kras.search.wanted import Hopeless, Wanted
from kras.system.equations import equations_of
from kras.system.study import Subsystem

_MAX_ROUNDS = 30
_POLISHING_ROUNDS = 8  # after these, a point near the edge but inside is good enough
_LARGEST_X = 1e3
_EPSILON = 1e-4
_FRESH_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[[Problem, Slot], Solution]
    scaled: bool = True
    sparse: bool = False  # keep every bus as a subsystem while solving


@dataclass(frozen=True)
class Form:
    """What a certificate may use beside a constant P and X."""

    poles: tuple[float, ...] = ()
    slopes: bool = False


@dataclass(frozen=True)
class Result:
    """`certificate` is None unless it passed the recheck. `iterations` counts the solver's steps.

    `history` has a row for each ADMM iteration: the residuals r and s, and the least t_i.
    """

    certified: bool
    reason: str
    certificate: Certificate | None = field(default=None, repr=False)
    method: str = "none"
    iterations: int = 0
    rounds: int = 0
    history: tuple[tuple[float, float, float], ...] = field(default=(), repr=False)


class Search:
    def __init__(
        self, wanted: Wanted, form: Form, method: Method, backend: str, checkpoint: Checkpoint
    ) -> None:
        self.wanted = wanted
        self.poles, self.slopes = form.poles, form.slopes
        self.method = method
        self.backend = backend
        self.checkpoint = checkpoint
        self.solutions: list[Solution] = []
        self.infeasible = False  # shown by the solver, rather than given up on

    def run(self) -> Result:
        try:
            outcome = self._rounds()
        except PastLimit as error:
            raise Hopeless(
                f"a wanted point of {quoted(error.args[0])} is past a limit, or its model is not finite there"
            ) from None
        except np.linalg.LinAlgError:
            outcome = f"the {self.method.name} method's answer was not accurate enough"
        steps = sum(s.iterations for s in self.solutions)
        history = tuple(row for s in self.solutions for row in s.history)
        certificate, reason = (None, outcome) if isinstance(outcome, str) else self._confirm(outcome)
        return Result(
            certificate is not None,
            reason,
            certificate,
            self.method.name,
            steps,
            len(self.solutions),
            history,
        )

    def _rounds(self) -> Certificate | str:
        wanted, method, study = self.wanted, self.method, self.wanted.study
        subsystems = list(wanted.listed)
        if method.sparse:
            known = set(subsystems)
            subsystems += [s for s in study.subsystems if s not in known and not isinstance(s.device, Source)]
        ports = network_ports(study, subsystems, scaled=method.scaled)
        scenarios = [self._scenarios(subsystem) for subsystem in subsystems]
        good_enough = None  # covers all that is wanted, but with some points near an edge
        for number in range(_MAX_ROUNDS):
            local = [
                own.problem(self.poles, units, balanced=method.scaled)
                for own, units in zip(scenarios, ports.units, strict=True)
            ]
            slot = self.checkpoint.slot(
                method.name, [ports.maps.data, *(part for own in local for part in (own.F, own.W, own.mix))]
            )
            self.solutions.append(solution := method.solve(Problem(local, ports, len(self.poles)), slot))
            if solution.matrices is None:
                return good_enough or self._explain(solution)
            certificate = self._certificate(scenarios[: len(wanted.listed)], solution.matrices)
            if len(wanted.points) == 1 and not wanted.claims.box:
                return certificate
            found = []
            with progress.task("Looking for points that fail", len(wanted.listed)) as advance:
                for own, region in zip(scenarios, certificate.regions, strict=False):
                    found.append(own.add_failures(region, self.backend, number))
                    advance(1)
            if not any(outside for _, outside in found):
                good_enough = certificate
                if number >= _POLISHING_ROUNDS or not any(near for near, _ in found):
                    return certificate
        if good_enough:
            return good_enough
        failing = [quoted(s.name) for s, (_, outside) in zip(wanted.listed, found, strict=True) if outside]
        return f"after {_MAX_ROUNDS} rounds, wanted points still lie outside the regions of {some(failing)}"

    def _scenarios(self, subsystem: Subsystem) -> Scenarios:
        theta, points = equations_of(self.wanted.study).local(subsystem, self.wanted.points)
        sloped = self.slopes and (subsystem.kind.states or self.poles)
        track = track_through(subsystem, theta, points) if sloped else None
        return Scenarios(subsystem, theta, points, self.wanted.claims.box, track)

    def _certificate(
        self, scenarios: list[Scenarios], matrices: list[tuple[np.ndarray, np.ndarray]]
    ) -> Certificate:
        factor = _LARGEST_X / max(np.abs(X).max() for _, X in matrices[: len(scenarios)])
        named, slopes = {}, {}
        for own, (ends, X) in zip(scenarios, matrices, strict=False):
            name, P = own.subsystem.name, factor * ends[0]
            if own.track:
                P, slopes[name] = own.track.split(factor * ends)
            named[name] = P, factor * X
        draft = Certificate(self.wanted.study, 0.0, self.poles, named, self.wanted.claims, slopes=slopes)
        room = min(own.largest_epsilon(region) for own, region in zip(scenarios, draft.regions, strict=True))
        return replace(draft, epsilon=float(f"{min(_EPSILON, room / 1000):.0e}"))

    def _confirm(self, certificate: Certificate) -> tuple[Certificate | None, str]:
        verdict = check(certificate)
        if not verdict.certified:
            return None, f"the {self.method.name} method's answer failed the recheck: {verdict.reason}"
        certificate = with_evidence(certificate, *verdict.evidence)
        if box := certificate.claims.box:
            sweeps, evidence = sample_box(certificate, box, _FRESH_SAMPLES, self.backend)
            if failing := [quoted(found.device) for found in sweeps if found.inside < found.samples]:
                return None, f"fresh samples of the box fell outside the regions of {some(failing)}"
            certificate = with_evidence(certificate, evidence)
        return certificate, verdict.reason

    def _explain(self, solution: Solution) -> str:
        self.infeasible = not solution.trouble
        found = (
            f"the {self.method.name} method stopped, because {solution.trouble}"
            if solution.trouble
            else "no P and X fit"
        )
        if solution.blame is None or not np.any(solution.blame > 0):
            return found
        shares = (
            np.maximum(solution.blame[: len(self.wanted.listed)], 0) / np.maximum(solution.blame, 0).sum()
        )
        worst = [k for k in np.argsort(-shares)[:4] if shares[k] >= shares.max() / 4]
        names = ", ".join(f"{quoted(self.wanted.listed[k].name)} ({100 * shares[k]:.0f} %)" for k in worst)
        return f"{found}; the subsystems that limit the search most are {names}"
