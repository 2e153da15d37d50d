"""Loading a grid with every set-point fixed."""

import numpy as np

from kras.errors import quoted
from kras.system.absence import Absence, Cause
from kras.system.equations import Points
from kras.system.steady import SteadyStates
from kras.system.study import Study


class FixedSetpoints:
    """The governors, the droops or the balance device take up the change.

    Its methods are those of `Dispatch`, and a state is the grid's own point.
    """

    def __init__(self, study: Study) -> None:
        self._equations = study.equations
        self._steady = SteadyStates(study.equations, study.balance)
        self._balance = study.balance
        self.start = study.equations.nominal

    def near(self, anchor: Points, factors: np.ndarray) -> tuple[Points, np.ndarray]:
        return self._steady.near(anchor, self._parameters(anchor, factors))

    def step(self, start: Points, factors: np.ndarray) -> Points | None:
        return self._steady.from_start(Points(start.values, self._parameters(start, factors[None])))

    def finished(self, states: Points, changed: np.ndarray) -> tuple[Points, np.ndarray]:
        return states, self._steady.with_balance(states, changed)

    def obstacle(self, state: Points, *, reached: bool) -> Absence | None:
        if reached and self._balance and self.finished(state.repeated(1), np.ones(1, bool))[1][0]:
            return Absence(Cause.NOT_FOUND, f"no rest was found for {quoted(self._balance.name)}")
        return None

    def _parameters(self, anchor: Points, factors: np.ndarray) -> np.ndarray:
        parameters = np.repeat(anchor.parameters, len(factors), axis=0)
        parameters[:, self._equations.load_slots] = factors
        return parameters
