"""Why a steady state was not found. "There is none" is said only of a fold that was found."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from kras.system.equations import Points
from kras.system.steady import follow

Attempt = Callable[[Points, float], Points | None]  # solves at a share of the way, from a state near it

# How far from the end the two branches are looked for. Further back, a limit may have changed the equations.
_BACK = 2e-3, 1e-4, 1e-5
_BEYOND = 1e-3  # further than the last step that failed


class Cause(Enum):
    """What ended the way to a steady state."""

    EXHAUSTED = "the units are at their limits"
    FOLD = "the equilibrium is lost at a fold"
    NOT_FOUND = "no equilibrium was found"


@dataclass(frozen=True)
class Absence:
    """Why there is no steady state to judge. `detail` is a clause, such as "the units cannot supply it"."""

    cause: Cause = Cause.NOT_FOUND
    detail: str = ""

    def __str__(self) -> str:
        if self.cause is Cause.NOT_FOUND and self.detail:
            return f"{self.cause.value}: {self.detail}"
        return self.detail or self.cause.value

    def at(self, place: str) -> str:
        """The whole sentence, for a place such as "at load scale 1.4"."""
        if self.cause is Cause.EXHAUSTED:
            return f"there is no steady state {place}, because {self.detail}"
        if self.cause is Cause.FOLD:
            return f"there is no equilibrium {place}: it is lost at a fold on the way from the power flow"
        return f"no equilibrium was found {place}" + (f": {self.detail}" if self.detail else "")


class Way:
    """Follows a steady state as something changes, and remembers how far it came."""

    def __init__(self, start: Points, length: float, attempt: Attempt, step: float) -> None:
        self._length = length
        self._attempt = attempt
        self.last = start
        self._share = 0.0
        self.end = follow(start, length, self._recorded, step)

    def _recorded(self, state: Points, share: float) -> Points | None:
        if (reached := self._attempt(state, share)) is not None:
            self.last = reached
            self._share = share
        return reached

    def ends_at_fold(self) -> bool:
        """Whether a second branch of solutions was found, which meets this one short of the way's end."""
        if self.end is not None or not self._share:
            return False
        beyond = min(1.0, self._share + _BEYOND / self._length)
        if _between(self._recorded, self.last, self._share, beyond) is not None:
            return False
        return any(self._turns_back(min(back / self._length, self._share / 4)) for back in _BACK)

    def _turns_back(self, back: float) -> bool:
        """Near a fold the share is a parabola in the state.

        Three states give that parabola, and the solver must then find a solution on its far side.
        """
        states = [self.last]
        shares = self._share - back * np.array([0, 1, 3])
        for before, after in zip(shares, shares[1:], strict=False):
            if (state := _between(self._attempt, states[-1], before, after)) is None:
                return False
            states.append(state)
        values = np.vstack([state.values for state in states])
        direction = values[0] - values[1]
        if not direction.any():
            return False
        direction /= direction @ direction
        along = (values - values[0]) @ direction
        parabola = np.polyfit(along, shares, 2)
        nose = -parabola[1] / (2 * parabola[0]) if parabola[0] < 0 else np.inf
        if not (abs(nose) < 2 and np.polyval(parabola, nose) < 1):
            return False
        mirrored = 2 * nose - along[1]
        guess = mirrored ** np.array([2, 1, 0]) @ np.polyfit(along, values, 2)
        other = self._attempt(Points(guess[None], states[1].parameters), shares[1])
        if other is None:
            return False
        return bool(abs((other.values[0] - values[0]) @ direction - mirrored) < (mirrored - nose) / 2)


def _between(attempt: Attempt, start: Points, first: float, second: float) -> Points | None:
    return follow(start, 1.0, lambda state, share: attempt(state, first + share * (second - first)), 1.0)
