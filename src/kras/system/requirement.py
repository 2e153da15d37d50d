"""What a certificate demands of every mode: that it decays, and perhaps how well."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras.errors import InputError, quoted

_FASTEST_DECAY = 1e3  # 1/s


@dataclass(frozen=True)
class Requirement:
    """Every mode has a damping ratio above `damping`, and a real part below -`decay`, in 1/s.

    With both, the cone of that ratio is moved left by `decay`. That is stricter than the two demands apart.
    """

    damping: float = 0.0
    decay: float = 0.0

    @classmethod
    def checked(cls, damping: float | str | None = None, decay: float | None = None) -> "Requirement":
        """`damping` is a ratio such as 0.03, or a text such as "3%"."""
        if not isinstance(decay, numbers.Real | None) or not 0 <= (decay or 0) <= _FASTEST_DECAY:
            raise InputError(f"a decay rate lies between 0 and {_FASTEST_DECAY:g} /s, not {quoted(decay)}")
        return cls(0.0 if damping is None else as_share(damping, "a damping ratio"), float(decay or 0))

    def __bool__(self) -> bool:
        """Whether it asks for more than stability."""
        return bool(self.damping or self.decay)

    def __str__(self) -> str:
        demands = []
        if self.damping:
            demands.append(f"a damping ratio above {100 * self.damping:.6g} %")
        if self.decay:
            demands.append(f"a decay faster than {self.decay:.6g} /s")
        return " and ".join(demands) or "stability"

    @property
    def rotation(self) -> complex | float:
        """e^(jφ), where the damping ratio is sin φ."""
        return complex(math.sqrt(1 - self.damping**2), self.damping) if self.damping else 1.0

    def applied(self, F: Any) -> Any:
        """What takes the place of the rates F in the inequality. A damping ratio makes it complex."""
        return self.rotation * (F + self.decay * np.eye(*F.shape[-2:])) if self else F

    def check_poles(self, poles: Sequence[float] | None) -> None:
        """Refuses a port filter whose own mode would miss the decay."""
        if min(poles or [math.inf]) <= self.decay:
            raise InputError(f"the filters' poles must be faster than the decay of {self.decay:g} /s")

    def shortfall(self, modes: np.ndarray) -> np.ndarray:
        """How far each mode lies outside what is allowed, in 1/s. It is negative inside."""
        return (modes.real + self.decay) * self.rotation.real + np.abs(modes.imag) * self.damping


STABLE = Requirement()


def as_share(value: float | str, what: str) -> float:
    """From 0.03 or "3%". A bare 3 is refused, as it may mean either."""
    text = str(value).strip()
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share < 1:
        raise InputError(f"{what} is a share below 1, such as 0.03 or 3%, and not {quoted(value)}")
    return share
