"""The cells of a range of scales that are not proved yet, and where the proof stops.

The range is proved outwards from one scale in it, so that a proof which ends early has one stretch to give.
"""

from dataclasses import dataclass, field

import numpy as np

from kras.proof.grid_cells import Known

_CLOSE_ENOUGH = 1e-4  # to a scale at which the proof stops


@dataclass(frozen=True)
class Cell:
    """`sets` are the numbers of the sets of matrices that may serve it, and it is tried with the first.

    `known` is the part of that proof which is done. The last `refusals` sets have failed at its centre.
    """

    low: float
    high: float
    sets: tuple[int, ...]
    known: Known | None = None
    refusals: int = 0

    @property
    def centre(self) -> float:
        """Halfway."""
        return (self.low + self.high) / 2

    def cut(self, count: int, known: Known | None) -> list["Cell"]:
        """Into that many, which leave no gap."""
        ends = np.linspace(self.low, self.high, count + 1).tolist()
        return [Cell(low, high, self.sets, known) for low, high in zip(ends, ends[1:], strict=False)]


@dataclass(frozen=True)
class Stop:
    """Why the proof ends at `scale`. It is `outside` if the recheck refuses that very scale."""

    scale: float
    cause: str | None  # None where no steady state was found
    outside: bool = False


@dataclass
class Frontier:
    """All that lies between `low` and `high` is proved, but for the `waiting` cells and those `given_up`."""

    low: float
    high: float
    start: float
    waiting: list[Cell]
    given_up: list[Cell] = field(default_factory=list)
    stops: dict[bool, Stop] = field(default_factory=dict)  # by whether they lie above the start

    @property
    def next_set(self) -> int:
        """The set of matrices with which the cell nearest to the start is to be tried."""
        return min(self.waiting, key=self._distance).sets[0]

    def _distance(self, cell: Cell) -> float:
        return abs(cell.centre - self.start)

    def take(self, most: int) -> list[Cell]:
        """The cells nearest to the start that wait for the `next_set`."""
        self.waiting.sort(key=self._distance)
        chosen = [cell for cell in self.waiting if cell.sets[0] == self.waiting[0].sets[0]][:most]
        taken = set(map(id, chosen))
        self.waiting = [cell for cell in self.waiting if id(cell) not in taken]
        return chosen

    def refuse(self, cell: Cell, stop: Stop) -> None:
        """The cell's first set fails at its centre. The proof stops there once all of them have."""
        if cell.refusals + 1 < len(cell.sets):
            self.waiting.append(
                Cell(cell.low, cell.high, (*cell.sets[1:], cell.sets[0]), None, cell.refusals + 1)
            )
        else:
            self.stop(cell, stop)

    def stop(self, cell: Cell, stop: Stop) -> None:
        """Nothing beyond the cell's centre is tried any more."""
        above = self._above(cell)
        known = self.stops.get(above)
        if known is None or abs(stop.scale - self.start) < abs(known.scale - self.start):
            self.stops[above] = stop
        halves = cell.cut(2, None)
        self.given_up.append(halves[above])
        self.waiting += halves[not above].cut(8, None)

    def drop_hopeless(self) -> None:
        """Gives up the cells that lie beyond a stop, or very close to one."""
        waiting, self.waiting = self.waiting, []
        for cell in waiting:
            above = self._above(cell)
            stop = self.stops.get(above)
            hopeless = stop and (
                cell.low > stop.scale - _CLOSE_ENOUGH if above else cell.high < stop.scale + _CLOSE_ENOUGH
            )
            (self.given_up if hopeless else self.waiting).append(cell)

    def _above(self, cell: Cell) -> bool:
        return cell.low >= self.start

    @property
    def proved(self) -> tuple[float, float] | None:
        """The stretch around the start in which every cell is proved, if there is one."""
        left = [*self.waiting, *self.given_up]
        low = max([self.low, *(cell.high for cell in left if not self._above(cell))])
        high = min([self.high, *(cell.low for cell in left if self._above(cell))])
        return (low, high) if low < high or not left else None
