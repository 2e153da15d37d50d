"""One subsystem's dissipative region."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from kras.errors import InputError, quoted, suggest
from kras.inequality.engine import contained, margins
from kras.inequality.local import LocalInequality

_SPELLINGS = str.maketrans(
    {"δ": "delta", "ω": "omega", "θ": "theta", "ξ": "xi", "_": None, " ": None, "-": None}
)


class Region(LocalInequality):
    """The points (x, u) at which the subsystem's local inequality holds. `Certificate.region` gives one.

    With a `slope`, `P` is the value at the power flow. With a `turn`, the subsystem is under a following
    frame. With a `terminal` port, a point inside says that this device does its part, and no more: the
    network's part must be proved at each power flow.
    """

    def __repr__(self) -> str:
        return f"Region({self.name!r}, coordinates={self.coordinates})"

    def margin(self, points: ArrayLike, backend: str = "auto") -> Any:
        """The margin at a point (x, u), or at each row of them. It is -inf past a limit, or where not finite.

        JAX arrays give a JAX array. It works under `jax.jit`, `jax.vmap` and `jax.grad`, with
        `jax_enable_x64`.
        """
        return margins(self, points, backend)

    def contains(self, points: ArrayLike, backend: str = "auto") -> Any:
        """Whether each margin is at least zero. This is several times as fast as `margin`."""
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
    """As `find_coordinate`, but an unknown name is an InputError that names its `owner`."""
    if (index := find_coordinate(names, wanted)) is None:
        raise InputError(f"{quoted(owner)} has no coordinate {quoted(wanted)}; {suggest(wanted, names)}")
    return index
