"""What a subsystem's X acts on."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Port:
    """Four entries, then the frame's speed if the subsystem is `framed`, then all that through each filter.

    In the common frame the four are the changes of (u, y). A `terminal` port has those of what an engineer
    measures instead: (d ln|V|, dθ, -dP, dQ - Q d ln|V|), with P and Q injected.
    """

    filters: int = 0
    framed: bool = False
    terminal: bool = False

    def map_at(self, side: str, u: Any, y: Any, xp: ModuleType = np) -> Any:
        """M, which takes the changes of (u, y) to the port's four entries. The common frame has none.

        `side` is "voltage" or "current". `u` and `y` have their two entries on the last axis.
        """
        if not self.terminal:
            return None
        voltage, drawn = (u, y) if side == "voltage" else (y, u)
        VD, VQ = voltage[..., 0], voltage[..., 1]
        P = -(VD * drawn[..., 0] + VQ * drawn[..., 1])
        Q = VD * drawn[..., 1] - VQ * drawn[..., 0]
        cosine, sine = VD / (VD**2 + VQ**2), VQ / (VD**2 + VQ**2)  # of the angle, over |V|
        zero = xp.zeros_like(VD)
        rows = [
            [cosine, sine, zero, zero],
            [-sine, cosine, zero, zero],
            [-P * cosine - Q * sine, Q * cosine - P * sine, VD, VQ],
            [-P * sine, P * cosine, -VQ, VD],
        ]
        order = (0, 1, 2, 3) if side == "voltage" else (2, 3, 0, 1)
        return xp.stack([xp.stack([row[k] for k in order], axis=-1) for row in rows], axis=-2)

    @property
    def inputs(self) -> int:
        return 2 + self.framed

    @property
    def entries(self) -> int:
        return self.inputs + 2

    @property
    def filter_states(self) -> int:
        return self.entries * self.filters

    @property
    def size(self) -> int:
        """The rows of X."""
        return self.entries + self.filter_states

    @property
    def unknowns(self) -> int:
        """The free entries of X."""
        return self.size * (self.size + 1) // 2
