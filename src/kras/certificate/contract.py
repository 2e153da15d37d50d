"""Contracts and statements: what an operator and an owner tell each other, with no model in either."""

import dataclasses
import functools
import hashlib
import itertools
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.certificate.writing import as_json
from kras.files import PathLike, write_text
from kras.inequality.port import Port
from kras.system.requirement import STABLE, Requirement

FORMAT = 1  # of contracts, of statements, and of the network that goes with them
AXES = ("active_power", "reactive_power", "voltage", "angle")
PROVED, SAMPLED = "proved", "sampled"


def terminal_values(voltages: Any, powers: Any) -> np.ndarray:
    """Operating points in the order of `AXES`: injected P and Q and |V| in per unit, the angle in degrees."""
    return np.stack([np.real(powers), np.imag(powers), np.abs(voltages), np.angle(voltages, deg=True)], -1)


def phasors(points: np.ndarray) -> tuple[Any, Any]:
    """The voltages and the powers of such operating points."""
    return points[..., 2] * np.exp(1j * np.radians(points[..., 3])), points[..., 0] + 1j * points[..., 1]


@dataclass(frozen=True, eq=False)
class OperatingBox:
    """The operating points from `low` to `high`, by `AXES`. The device is set up at `nominal`."""

    nominal: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def corners(self) -> np.ndarray:
        """The nominal point, and then each corner once."""
        every = [tuple(self.nominal), *itertools.product(*zip(self.low, self.high, strict=True))]
        return np.array(list(dict.fromkeys(every)))

    def samples(self, inside: int) -> np.ndarray:
        """The corners, the middles of the edges and faces, and a seeded Latin hypercube of `inside`."""
        middle = (self.low + self.high) / 2
        lattice = itertools.product(*zip(self.low, middle, self.high, strict=True))
        strata = np.tile((np.arange(inside) + 0.5) / max(inside, 1), (len(AXES), 1))
        shares = np.random.default_rng(0).permuted(strata, axis=1).T
        every = [*self.corners(), *lattice, *(self.low + shares * (self.high - self.low))]
        return np.array(list(dict.fromkeys(map(tuple, every))))

    def unwrapped(self, points: np.ndarray) -> np.ndarray:
        """With each angle within half a turn of the nominal one."""
        turns = np.round((points[..., 3] - self.nominal[3]) / 360)
        return points - 360 * turns[..., None] * np.eye(len(AXES))[3]

    def scaled(self, ratio: float) -> "OperatingBox":
        """With its powers multiplied by `ratio`."""
        return OperatingBox(*(values * [ratio, ratio, 1, 1] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Contract:
    """All that the grid needs of one device: its supply matrix `X`, at every operating point of `box`.

    `X` acts on the terminal port and on that port through the `filters`. If the device is `framed`, nothing
    fixes its island's angle: the port then has the frame's speed too, the device must turn with its port, and
    its angle does not matter. Powers are in per unit of `base_mva`, and `frequency` is in Hz.
    """

    name: str
    bus: int
    port: str
    X: np.ndarray = field(repr=False)
    filters: tuple[float, ...]
    epsilon: float
    base_mva: float
    frequency: float | None
    framed: bool
    box: OperatingBox = field(repr=False)
    requirement: Requirement = STABLE

    @property
    def layout(self) -> Port:
        """The entries on which `X` acts."""
        return Port(len(self.filters), self.framed, terminal=True)

    @property
    def axes(self) -> tuple[str, ...]:
        """Those along which its operating points are bounded."""
        return AXES[:3] if self.framed else AXES

    def entries(self) -> dict[str, Any]:
        """The keys of its file."""
        box = self.box
        return {
            "contract": FORMAT,
            "name": self.name,
            "bus": self.bus,
            "port": self.port,
            "base_mva": float(self.base_mva),
            "frequency": self.frequency and float(self.frequency),
            "coordinates": "terminal",
            "following_frame": self.framed,
            **(dataclasses.asdict(self.requirement) if self.requirement else {}),
            "nominal": dict(zip(self.axes, box.nominal.tolist(), strict=False)),
            "operating_points": {
                axis: [float(box.low[k]), float(box.high[k])] for k, axis in enumerate(self.axes)
            },
            "epsilon": self.epsilon,
            "filters": list(self.filters),
            "X": self.X.tolist(),
        }

    @functools.cached_property
    def digest(self) -> str:
        """Names this very contract, whatever the layout and the line ends of its file."""
        return hashlib.sha256(json.dumps(self.entries(), sort_keys=True).encode()).hexdigest()

    def save(self, path: PathLike) -> None:
        """Writes it as JSON."""
        write_text(path, as_json(self.entries()))

    def outside(self, points: np.ndarray) -> np.ndarray:
        """For each operating point and each of `axes`, whether the point is out of the box along it."""
        points = self.box.unwrapped(points)
        return ~((self.box.low <= points) & (points <= self.box.high))[..., : len(self.axes)]

    def on_base(self, base_mva: float) -> "Contract":
        """The same demand of a device whose per-unit powers are on another base."""
        ratio = self.base_mva / base_mva
        scale = np.tile([1, 1, 1 / ratio, 1 / ratio, 1][: self.layout.entries], 1 + len(self.filters))
        X = self.X * np.outer(scale, scale)
        return dataclasses.replace(self, X=X, base_mva=base_mva, box=self.box.scaled(ratio))

    def amount(self, axis: int, value: float) -> str:
        """Such as "700 MW"."""
        if axis < 2:
            return f"{self.base_mva * value:.5g} {('MW', 'Mvar')[axis]}"
        return f"{value:.5g} p.u." if axis == 2 else f"{value:.4g}°"

    def point_words(self, point: np.ndarray) -> str:
        """Such as "700 MW, 185 Mvar, 1.03 p.u."."""
        return ", ".join(self.amount(k, point[k]) for k in range(len(self.axes)))

    @property
    def box_words(self) -> str:
        """The range along each axis."""
        return ", ".join(map(self.range_words, range(len(self.axes))))

    def range_words(self, axis: int) -> str:
        """Such as "590 MW to 760 MW"."""
        return f"{self.amount(axis, self.box.low[axis])} to {self.amount(axis, self.box.high[axis])}"


@dataclass(frozen=True, eq=False)
class Statement:
    """An owner's word on the contract with that `digest`. It is no signature.

    `evidence` says whether the operating points were "proved" or "sampled". A device that is known only at
    some operating points is claimed only at those `points`, each to within `within` along every axis.
    `notes` say what was assumed or changed.
    """

    name: str
    digest: str
    complies: bool
    evidence: str = SAMPLED
    samples: int = 0
    points: np.ndarray | None = field(default=None, repr=False)
    within: np.ndarray | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    def claims(self, points: np.ndarray) -> np.ndarray:
        """Which of these operating points of the contract's box it speaks of."""
        if self.points is None or self.within is None:
            return np.ones(len(points), bool)
        return np.all(np.abs(points[:, None, :3] - self.points) <= self.within, axis=2).any(axis=1)

    def entries(self) -> dict[str, Any]:
        """The keys of its file."""
        entries: dict[str, Any] = {
            "statement": FORMAT,
            "name": self.name,
            "digest": self.digest,
            "complies": self.complies,
            "evidence": self.evidence,
            "samples": self.samples,
        }
        if self.points is not None and self.within is not None:
            entries["only_at"] = dict(zip(AXES, self.points.T.tolist(), strict=False))
            entries["within"] = dict(zip(AXES, self.within.tolist(), strict=False))
        return entries | ({"notes": list(self.notes)} if self.notes else {})

    def save(self, path: PathLike) -> None:
        """Writes it as JSON."""
        write_text(path, as_json(self.entries()))
