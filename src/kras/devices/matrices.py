"""A device as vendors give it: matrices A, B, C and D at some operating points, and nothing between them.

The matrices are kept in the frame of the terminal voltage. Where the device turns with its port, one state
is made the angle of that frame. The model then turns exactly, whatever the rounding of the vendor's numbers.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from kras import limits
from kras.devices.base import PORTS, Base, Coordinate, Device, rotate
from kras.errors import InputError
from kras.tables import Table

POINT_KEYS = ("P", "Q", "V", "angle", "A", "B", "C", "D")
NEAR = 5e-4  # per unit of the device's own base: what three decimals leave open of an operating point
LARGEST_MENDED = 5e-4  # of the size of a row's terms: what four significant digits explain
_EXACT = 1e-9
_STILL = 1e-6  # how far the port may be from its rest, for the matrices to count
_J = np.array([[0.0, -1.0], [1.0, 0.0]])


class Turning(Enum):
    """What sets the frame in which the matrices hold."""

    BY_A_STATE = auto()
    WITH_ITS_INPUT = auto()  # no state turns, as in a converter whose PLL is taken to be instant
    NOT_AT_ALL = auto()


class _Point(NamedTuple):
    """P, Q and |V| on the network's base, and [[A, B], [C, D]] in the frame of the voltage."""

    values: np.ndarray
    system: np.ndarray


@dataclass(frozen=True)
class Listing:
    """All that the vendor gave. Devices with the same numbers share one compilation."""

    digest: str
    turning: Turning
    miss: float  # of turning with the port, before it was mended
    size: float  # the device's base over the network's
    points: np.ndarray = field(compare=False)  # rows of P, Q and |V|
    systems: np.ndarray = field(compare=False)

    @property
    def within(self) -> np.ndarray:
        """How near an operating point must be to a listed one."""
        return NEAR * np.array([self.size, self.size, 1.0])


class MatrixDevice(Device):
    """It has a rest only at the listed operating points, and no region around them."""

    model = "matrices"

    system: Any
    u0: Any
    y0: Any
    angle: Any
    listing: Listing = eqx.field(static=True)
    port: str = eqx.field(default="voltage", static=True)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> "MatrixDevice":
        table.allow_only(("port", "current", "q_axis", "mva", "fixes_angle", "points"))
        port = table.text("port", choices=PORTS)
        size = table.number("mva", base.mva, "positive") / base.mva
        to_drawn = size * (-1 if table.text("current", choices=("injected", "drawn")) == "injected" else 1)
        lagging = table.text("q_axis", "leading", ("leading", "lagging")) == "lagging"
        given = [
            Table(item, f"{table.place('points')}, point {k + 1}")
            for k, item in enumerate(table.list("points"))
        ]
        points = [_in_own_convention(one, port, to_drawn, lagging) for one in given]
        if len({point.system.shape for point in points}) != 1:
            table.fail("points", "it needs one or more operating points, all with the same number of states")
        values = np.array([point.values for point in points])
        turning, miss, systems = Turning.NOT_AT_ALL, 0.0, [point.system for point in points]
        if not table.flag("fixes_angle"):
            turning, miss, systems = _turning(points, port, given)
        digest = hashlib.sha256(values.tobytes() + np.array(systems).tobytes()).hexdigest()
        listing = Listing(digest, turning, miss, size, values, np.array(systems))
        return cls(systems[0], np.zeros(2), np.zeros(2), 0.0, listing, port)

    @property
    def states(self) -> tuple[Coordinate, ...]:
        states = [Coordinate(f"x{k + 1}", "") for k in range(len(self.system) - 2)]
        if self.listing.turning is Turning.BY_A_STATE:
            states[0] = Coordinate("angle", "rad", "periodic angle")
        return tuple(states)

    @property
    def rating(self) -> float:
        return self.listing.size

    @property
    def remarks(self) -> tuple[str, ...]:
        remarks = ["Known only at the operating points that its owner lists"]
        if self.listing.miss > _EXACT:
            remarks.append(
                f"Mended to turn with the port, which its rounded numbers missed by {self.listing.miss:.1g} "
                "of their size"
            )
        return tuple(remarks)

    def equations(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        angle = self.angle
        if self.listing.turning is Turning.BY_A_STATE:
            angle, x = x[0], jnp.concatenate([jnp.zeros(1), x[1:]])
        elif self.listing.turning is Turning.WITH_ITS_INPUT:
            angle = jnp.arctan2(self.u0[0] * u[1] - self.u0[1] * u[0], self.u0 @ u)
        moved = rotate(-angle, u) - self.u0
        changes = self.system @ jnp.concatenate([x, moved])
        slip = changes[0] if self.listing.turning is Turning.BY_A_STATE else 0.0
        away = moved @ moved + changes[-2:] @ changes[-2:] + slip**2
        return changes[:-2], rotate(angle, self.y0 + changes[-2:]), jnp.array([_STILL**2 - away])

    def f(self, x: Array, u: Array) -> Array:
        return self.equations(x, u)[0]

    def h(self, x: Array, u: Array) -> Array:
        return self.equations(x, u)[1]

    def limits(self, x: Array, u: Array) -> Array:
        return self.equations(x, u)[2]

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        listing, power = self.listing, voltage * current.conjugate()
        wanted = np.array([power.real, power.imag, abs(voltage)])
        distances = (np.abs(listing.points - wanted) / listing.within).max(axis=1)
        nearest = int(distances.argmin())
        if not distances[nearest] <= 1:
            asked, listed = (
                "P = {:.5g}, Q = {:.5g} and V = {:.5g}".format(*values / [listing.size, listing.size, 1])
                for values in (wanted, listing.points[nearest])
            )
            raise InputError(f"it has no matrices for {asked}, on its own base. The nearest are for {listed}")
        angle = float(np.angle(voltage))
        u0, y0 = _port_values(wanted, self.port)
        state = [0.0] * len(self.states)
        if listing.turning is Turning.BY_A_STATE:
            state[0] = angle
        return self.replace(system=listing.systems[nearest], u0=u0, y0=y0, angle=angle), state


def _port_values(values: np.ndarray, port: str) -> tuple[np.ndarray, np.ndarray]:
    """u and y in the frame of the voltage."""
    active, reactive, voltage = values
    pair = np.array([voltage, 0.0]), np.array([-active, reactive]) / voltage
    return pair if port == "voltage" else pair[::-1]


def _in_own_convention(table: Table, port: str, to_drawn: float, lagging: bool) -> _Point:
    """`to_drawn` takes the vendor's current to the one that is drawn, on the network's base."""
    table.allow_only(POINT_KEYS)
    if (states := len(table.list("A"))) > limits.DEVICE_STATES:
        table.fail("A", f"{states} states are more than the limit of {limits.DEVICE_STATES}")
    system = np.zeros((states + 2, states + 2))
    own, pair = slice(states), slice(states, None)
    for key, place in {"A": (own, own), "B": (own, pair), "C": (pair, own), "D": (pair, pair)}.items():
        if system[place].size:
            system[place] = table.array(key, *system[place].shape)
    angle = np.radians(table.number("angle", 0.0))
    to_theirs = np.diag([1.0, -1.0 if lagging else 1.0]) @ (np.cos(angle) * np.eye(2) + np.sin(angle) * _J)
    system[:, pair] = system[:, pair] @ to_theirs / (1.0 if port == "voltage" else to_drawn)
    system[pair] = to_theirs.T @ system[pair] * (to_drawn if port == "voltage" else 1.0)
    powers = abs(to_drawn) * np.array([table.number("P"), table.number("Q")])
    return _Point(np.append(powers, table.number("V", sign="positive")), system)


def _turning(points: list[_Point], port: str, tables: list[Table]) -> tuple[Turning, float, list[np.ndarray]]:
    """How the device turns, its largest miss, and its matrices for that. A real miss is refused."""
    fits = [_fit(point, port, np.zeros(len(point.system) - 2)) for point in points]
    if max(miss for _, miss in fits) <= LARGEST_MENDED and all(
        _port_values(point.values, port)[0].any() for point in points
    ):
        return Turning.WITH_ITS_INPUT, max(miss for _, miss in fits), [point.system for point in points]
    fits = [_fit(point, port, None) for point in points]
    for table, (turn, miss) in zip(tables, fits, strict=True):
        if miss > LARGEST_MENDED or not turn.any():
            table.fail(
                "",
                f"the matrices miss turning with their port by {miss:.2g} of their size, and rounding "
                f"explains {LARGEST_MENDED:g}. Check 'port', 'current', 'q_axis', 'mva' and the point. "
                "If the device holds an angle of its own, say fixes_angle = true",
            )
    systems = [_with_angle_first(point.system, turn) for point, (turn, _) in zip(points, fits, strict=True)]
    return Turning.BY_A_STATE, max(miss for _, miss in fits), systems


def _state_units(system: np.ndarray) -> np.ndarray:
    """In which each state drives the others about as strongly as they drive it."""
    sizes = np.abs(system)
    np.fill_diagonal(sizes, 0)
    units = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    return units[:-2] / np.sqrt(units[-2] * units[-1])


def _fit(point: _Point, port: str, turn: np.ndarray | None) -> tuple[np.ndarray, float]:
    """The r that comes nearest to A r + B J u = 0 and C r + D J u = J y, unless it is given, and its miss.

    The miss of a row is measured against the sizes of its terms, as rounding is.
    """
    u, y = _port_values(point.values, port)
    on_states, on_inputs = point.system[:, :-2], point.system[:, -2:]
    wanted = np.append(np.zeros(on_states.shape[1]), _J @ y) - on_inputs @ _J @ u
    sizes = np.linalg.norm(on_inputs, axis=1) * np.linalg.norm(u)
    sizes[-2:] += np.linalg.norm(y)
    if turn is None:
        units = _state_units(point.system)
        lengths = np.linalg.norm(on_states * units, axis=1)
        turn, reach = np.zeros(len(units)), 1.0
        for _ in range(2):
            weights = 1 / (sizes + reach * lengths + 1e-300)
            turn = units * np.linalg.lstsq(weights[:, None] * on_states * units, weights * wanted)[0]
            reach = 1e-3 * np.abs(turn / units).max(initial=0)
        sizes = sizes + np.abs(on_states) @ np.abs(turn) + reach * lengths
    return turn, float(np.max(np.abs(on_states @ turn - wanted) / (sizes + 1e-300)))


def _with_angle_first(system: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """In states of which the first is the angle, and no other turns."""
    pivot = int(np.argmax(np.abs(turn) / _state_units(system)))
    change = np.eye(len(system))
    change[:-2, pivot] = turn
    change = change[:, [pivot, *(k for k in range(len(system)) if k != pivot)]]
    return np.linalg.solve(change, system @ change)
