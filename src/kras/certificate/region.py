"""One subsystem's dissipative region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kras.certificate.port import Port
from kras.certificate.slope import Slope
from kras.errors import InputError, quoted, suggest
from kras.system.subsystem import Subsystem

_SPELLINGS = str.maketrans(
    {"δ": "delta", "ω": "omega", "θ": "theta", "ξ": "xi", "_": None, " ": None, "-": None}
)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The points (x, u) at which the subsystem's local inequality holds. `Certificate.region` gives one.

    With a `slope`, `P` is the value at the power flow. With a `turn`, the subsystem is under a following
    frame.
    """

    subsystem: Subsystem
    P: np.ndarray
    X: np.ndarray
    epsilon: float
    filters: tuple[float, ...]
    slope: Slope | None = None
    turn: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Region({self.name!r}, coordinates={self.coordinates})"

    @property
    def name(self) -> str:
        return self.subsystem.name

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(coordinate.name for coordinate in self.subsystem.kind.coordinates)

    @property
    def point(self) -> np.ndarray:
        """The operating point at the power flow."""
        return self.subsystem.point.copy()

    @property
    def port(self) -> Port:
        return Port(len(self.filters), self.turn is not None)

    def margin(self, points: ArrayLike, backend: str = "auto") -> Any:
        """The margin at a point (x, u), or at each row of them. It is -inf past a limit, or where not finite.

        JAX arrays give a JAX array. It works under `jax.jit`, `jax.vmap` and `jax.grad`, with
        `jax_enable_x64`.
        """
        from kras.regions.engine import margins

        return margins(self, points, backend)

    def contains(self, points: ArrayLike, backend: str = "auto") -> Any:
        """Whether each margin is at least zero. This is several times as fast as `margin`."""
        from kras.regions.engine import contained

        return contained(self, points, backend)


def find_coordinate(names: Sequence[str], wanted: str) -> int | None:
    """Takes V_D for VD, δ for delta, and uD or I_D for the first input."""
    spelled = wanted.translate(_SPELLINGS).lower()
    inputs = {"ud": -2, "uq": -1} | ({"id": -2, "iq": -1} if names[-1] == "uQ" else {})
    for matches in (
        [k for k, name in enumerate(names) if name == wanted],
        [k for k, name in enumerate(names) if name.translate(_SPELLINGS).lower() == spelled],
        [len(names) + inputs[spelled]] if spelled in inputs else [],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def coordinate_index(names: Sequence[str], wanted: str, owner: str) -> int:
    if (index := find_coordinate(names, wanted)) is None:
        raise InputError(f"{quoted(owner)} has no coordinate {quoted(wanted)}; {suggest(wanted, names)}")
    return index
