"""Chooses the points at which a subsystem's inequality is imposed, and finds those where it fails."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kras.certificate.matrix_set import OtherStorage
from kras.certificate.region import Region
from kras.devices.structure import ModelStructure
from kras.errors import quoted
from kras.inequality.port import Port
from kras.search.box_search import BoxSearch
from kras.search.constant_storage import ConstantStorage
from kras.search.coverage import Coverage
from kras.search.free_storage import FreeStorage
from kras.search.linearised import Linearised, Setting
from kras.search.outcome import NoCertificate, SearchStatus
from kras.search.policy import CertificateForm
from kras.search.problem import LocalProblem, Matrices
from kras.search.slopes import scheduling_variable
from kras.system.local_models import LocalModel, local_models, state_names, turn_of
from kras.system.subsystem import Subsystem
from kras.system.tolerances import Uncertainty, Variant, variants
from kras.system.true_models import Side, region_fault

_FIRST = 7  # scenarios beside the nominal one, from the operating points and again from the box
_FIRST_IN_A_BLEND = 4
_DOWNHILL_STEPS = 1.0, 0.5, 0.25  # of a tolerance
Key = tuple[ModelStructure, ...]  # the sides of a model


class Scenarios:
    """Of one subsystem. Each model that it has at some wanted point gets a storage matrix of its own.

    In a blend, each operating point has one of `shares`. `rows` are the points to look at first.
    """

    def __init__(
        self,
        coverage: Coverage,
        subsystem: Subsystem,
        form: CertificateForm,
        shares: np.ndarray | None,
        rows: np.ndarray,
    ) -> None:
        self.subsystem = subsystem
        self._coverage = coverage
        self._form = form
        self._shares = shares
        self._own: Key = (subsystem.structure,)
        self._parameters, self._points = coverage.study.equations.local(subsystem, coverage.operating.points)
        self._speeds = coverage.study.equations.speeds(subsystem, coverage.operating.points)
        self._variants = [Variant(subsystem), *variants(coverage.study, subsystem, coverage.blank.tolerances)]
        self._has_storage = bool(subsystem.structure.states or form.poles)
        sloped = form.slopes and self._has_storage
        self.variable = scheduling_variable(subsystem, self._parameters, self._points) if sloped else None
        radius = coverage.claims.box
        self._box = (
            BoxSearch(*subsystem.box(radius))
            if radius and (form.terminal or not subsystem.device.linear)
            else None
        )
        if self._box and (fault := region_fault(subsystem)):
            raise NoCertificate(
                SearchStatus.NO_MODEL, f"{quoted(subsystem.name)} {fault}, so it can have no box"
            )
        self._wanted: dict[Key, list[LocalModel]] = defaultdict(list)  # not their Jacobians, which are large
        self._sets: dict[Key, ConstantStorage | FreeStorage] = {}
        self.want(rows)

    def want(self, rows: np.ndarray) -> None:
        """Also looks at these operating points from now on."""
        for model in self._models(rows, self._variants):
            self._wanted[model.structures].append(model)

    def _models(self, rows: np.ndarray, chosen: Sequence[Variant]) -> list[LocalModel]:
        models = local_models(
            self.subsystem, self._parameters[rows], self._points[rows], self._speeds[rows], chosen
        )
        return [LocalModel(rows[model.rows], model.variants, model.sides, model.fault) for model in models]

    @property
    def has_an_angle(self) -> bool:
        """In any of its models, as where a plant's frequency measurement counts only outside a dead band."""
        return any("angle" in state.role for key in self._wanted for state in key[0].coordinates)

    def begin(self, units: np.ndarray, turn: np.ndarray | None, *, scaled: bool) -> None:
        """Picks the first scenarios. `units` are the solver's for the port."""
        forming = self._form.terminal and self.subsystem.device.port == "current"
        self._units = units, np.concatenate([units[2:4], units[:2], units[4:]]) if forming else units
        self._turn, self._scaled = turn, scaled
        setting = self._setting(self._own, (np.arange(self.subsystem.structure.states),))
        wanted = self._linearised(self._wanted[self._own][0]) if self._wanted.get(self._own) else None
        chosen = self._at(self.subsystem.point[None]) if wanted is None else wanted[:1]
        if wanted is not None and not self._is_free(self._own):
            first = _FIRST if self._shares is None else _FIRST_IN_A_BLEND
            constant = self.subsystem.device.linear and not (self.variable or self._form.terminal)
            chosen = wanted.spread(2 if constant else first)
        if self._box:
            chosen += (chosen[:1] + self._at(self._box.corners())).spread(_FIRST)[1:]
        self._main = ConstantStorage(
            setting, chosen, self._mix if self.variable is None else self.variable.mix
        )

    def _is_free(self, key: Key) -> bool:
        """One matrix must serve all sides of a limit, and the Riccati equation knows only one."""
        return self._form.free_storage and self._has_storage and len(key) == 1

    def _mix(self, shifts: np.ndarray) -> np.ndarray:
        return np.ones((len(shifts), 1)) if self._shares is None else np.column_stack([1 - shifts, shifts])

    def _setting(self, key: Key, kept: Sequence[np.ndarray]) -> Setting:
        present = np.array([np.isin(np.arange(key[0].states), own) for own in kept])
        return Setting(
            self._form.poles,
            turn_of(key[0], self.subsystem, self._turn),
            present,
            self._coverage.blank.requirement,
            self._form.terminal,
            *self._units,
            scaled=self._scaled,
            blended=self._shares is not None,
        )

    def problems(self) -> list[LocalProblem]:
        """The first has the storage matrix that the certificate keeps for the subsystem's own model."""
        for key, models in self._wanted.items():
            if key not in self._sets and (key != self._own or self._is_free(key)):
                setting = self._setting(key, [side.kept for side in models[0].sides])
                wanted = self._linearised(models[0])
                if self._is_free(key):
                    self._sets[key] = FreeStorage(setting, wanted, anchored=key == self._own)
                else:
                    self._sets[key] = ConstantStorage(setting, wanted.spread(_FIRST_IN_A_BLEND), self._mix)
        self._asked = [(own, own.problems()) for own in (self._main, *self._sets.values())]
        return [problem for _, problems in self._asked for problem in problems]

    def take(self, found: Matrices) -> float:
        """Keeps a solver's answer to `problems`, and returns the largest ε for which it has room."""
        storages = iter(found.P)
        for own, problems in self._asked:
            own.take([next(storages) for _ in problems], found.X)
        return min(own.largest_epsilon() for own, _ in self._asked)

    def other_storages(self, end: int) -> tuple[OtherStorage, ...]:
        """Of its other models, at one end of a blend."""
        return tuple(
            OtherStorage(state_names(key[0]), own.P[end])
            for key, own in self._sets.items()
            if isinstance(own, ConstantStorage)
        )

    def _set_of(self, key: Key) -> ConstantStorage | FreeStorage | None:
        return self._sets.get(key, self._main if key == self._own else None)

    def add_failures(self, region: Region, backend: str, round_number: int) -> float:
        """Adds the worst wanted points, and returns the least score over that of the scenarios before."""
        least = np.inf
        batches: dict[ConstantStorage | FreeStorage, list[Linearised]] = {self._main: []}
        for key, models in self._wanted.items():
            if (own := self._set_of(key)) is None:  # a model that only the latest points have
                least = -np.inf
            else:
                batches[own] = [] if isinstance(own, FreeStorage) else list(map(self._linearised, models))
        if self._box:

            def scores(points: np.ndarray) -> np.ndarray:
                flat = points.reshape(-1, points.shape[-1])
                return self._main.scores(self._at(flat)).reshape(points.shape[:-1])

            batches[self._main].append(self._at(self._box.lowest(region, scores, backend, round_number)))
        return min(least, *(own.add_failures(wanted) for own, wanted in batches.items()))

    def add_hidden_failures(self, epsilon: float) -> bool:
        """Those that only the Riccati equation shows. Says whether there were any."""
        found = [
            own.add_hidden_failures(list(map(self._linearised, self._wanted[key])), epsilon)
            for key, own in self._sets.items()
            if isinstance(own, FreeStorage)
        ]
        return any(found)

    def add_failures_inside_tolerances(self) -> bool:
        """Moves the worst sample of the parameters downhill. Says whether it came to one that fails."""
        own, study = self._set_of(self._own), self._coverage.study
        if len(self._variants) == 1 or own is None or not self._wanted.get(self._own):
            return False
        uncertainty = Uncertainty(study, self.subsystem, self._coverage.blank.tolerances)
        model = self._wanted[self._own][0]
        sample = np.flatnonzero([0 < np.abs(one.offsets).max(initial=0) < 1 for one in model.variants])
        sample = sample[:: 1 + len(sample) // 256]
        if not len(sample):
            return False
        scores = own.scores(self._linearised(model)[sample])
        worst = sample[np.argmin(scores)]
        rows, offsets, least = model.rows[[worst]], np.array(model.variants[worst].offsets), scores.min()
        for step in _DOWNHILL_STEPS:
            moves = np.clip(offsets + step * np.vstack([np.eye(len(offsets)), -np.eye(len(offsets))]), -1, 1)
            for trial in self._models(
                rows, [uncertainty.variant(study, self.subsystem, move) for move in moves]
            ):
                if (
                    trial.structures == self._own
                    and (scores := own.scores(self._linearised(trial))).min() < least
                ):
                    least, offsets, model = (
                        scores.min(),
                        np.array(trial.variants[scores.argmin()].offsets),
                        trial,
                    )
            if least <= 0:
                self._wanted[self._own].append(model)
                return own.take_up(self._linearised(model))
        return False

    def _at(self, points: np.ndarray) -> Linearised:
        """The subsystem's own model at points of its own, with the parameters of the power flow."""
        parameters = np.broadcast_to(self.subsystem.parameters, (len(points), len(self.subsystem.parameters)))
        side = Side(self.subsystem.structure, parameters, points, np.arange(self.subsystem.structure.states))
        return self._linearised(LocalModel(np.zeros(len(points), int), tuple(self._variants[:1]), (side,)))

    def _linearised(self, model: LocalModel) -> Linearised:
        first = model.sides[0]
        size = first.structure.states + 2
        jacobians = np.zeros((len(model.rows), len(model.sides), size, size))
        for k, side in enumerate(model.sides):
            outputs, own, valid = side.structure.linearise(side.parameters, side.points)
            if model.fault or not valid.all():
                label = model.variants[min(int(np.argmin(valid)), len(model.variants) - 1)].label
                name = f"{quoted(self.subsystem.name)} {label}".strip()
                reason = f"a wanted point of {name} is past a limit, or its model is not finite there"
                raise NoCertificate(SearchStatus.NO_MODEL, f"{name} {model.fault}" if model.fault else reason)
            places = np.append(side.kept, [size - 2, size - 1]).astype(int)
            jacobians[:, k, places[:, None], places] = own
        maps = np.zeros((len(model.rows), 0, 0))
        if self._form.terminal:
            maps = Port(terminal=True).map_at(
                self.subsystem.device.port, side.points[:, -2:], outputs[:, -2:]
            )
        if self.variable and model.structures == self._own:
            return Linearised(jacobians, maps, self.variable.shifts(first.parameters, first.points))
        return Linearised(
            jacobians, maps, np.zeros(len(maps)) if self._shares is None else self._shares[model.rows]
        )
