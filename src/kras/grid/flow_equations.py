"""The power flow's equations over a network's nodes, and the search for their operating root."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kras.errors import InputError, some
from kras.grid.network import Network
from kras.newton import newton, sparse_solver

TOLERANCE = 1e-14  # of a bus's own admittance, so that branches of nearly zero impedance can converge
_MOST_STEPS = 30
COLLAPSED = 0.3  # a root with a voltage below this is not the operating point
_ORDINARY_VOLTAGE, _ORDINARY_ANGLE = 0.8, np.radians(60)  # a root beyond these gets a second opinion


@dataclass(frozen=True)
class Polar:
    """The voltage of each node, with its angle in radians. Leading axes are a batch."""

    magnitude: np.ndarray
    angle: np.ndarray

    @property
    def phasor(self) -> np.ndarray:
        return self.magnitude * np.exp(1j * self.angle)


@dataclass(frozen=True)
class Controls:
    """Who holds which voltage, and what is injected elsewhere. Arrays have an entry for each node."""

    slack: np.ndarray  # its voltage is held in size and angle
    setpoint: np.ndarray  # NaN where the magnitude is free
    generation: np.ndarray  # the reactive part counts only where the node regulates nothing
    regulates: np.ndarray  # the node whose voltage its generators hold, or -1
    share: np.ndarray  # of the reactive power that holds that node


class FlowEquations:
    """The unknowns are the free angles, the free magnitudes, and the reactive power behind each held node."""

    def __init__(self, network: Network, controls: Controls) -> None:
        self.network = network
        self.controls = controls
        buses = network.buses
        self.generation = controls.generation + network.by_node(buses.injection)
        self.load_parts = [
            network.by_node(part) for part in (buses.load, buses.load_current, buses.load_impedance)
        ]
        self._angles = np.flatnonzero(~controls.slack)
        self._magnitudes = np.flatnonzero(np.isnan(controls.setpoint))
        plants = np.flatnonzero((controls.regulates >= 0) & ~controls.slack)
        _, group = np.unique(controls.regulates[plants], return_inverse=True)
        weights = controls.share[plants] / np.bincount(group, controls.share[plants])[group]
        self._sharing = sparse.csr_array(
            (weights, (plants, group)), (network.size, group.max(initial=-1) + 1)
        )
        self.generation[plants] -= 1j * controls.generation[plants].imag
        self._sizes = np.tile((1 + abs(network.admittance).sum(axis=1))[self._angles], 2)

    def scaled(self, loading: float) -> "FlowEquations":
        """With that share of all load and generation."""
        other = copy.copy(self)
        other.generation = loading * self.generation
        other.load_parts = [loading * part for part in self.load_parts]
        return other

    def load(self, magnitude: np.ndarray) -> np.ndarray:
        """What each node draws at these voltages."""
        power, current, impedance = self.load_parts
        return power + current * magnitude + impedance * magnitude**2

    def generated(self, voltage: Polar) -> np.ndarray:
        """What the generators of each node must give at these voltages."""
        return (
            self._injected(voltage)
            + self.load(voltage.magnitude)
            - self.network.by_node(self.network.buses.injection)
        )

    def solve_from(self, start: Polar) -> Polar | None:
        """The root that Newton's method finds from there, whichever it is."""
        values = self._packed(start)[None]

        def step(values: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
            steps = sparse_solver(self._jacobian(self._unpacked(values[0], start)))(residual)
            in_magnitude = steps[0, len(self._angles) : len(self._angles) + len(self._magnitudes)]
            return steps / max(1.0, 2 * np.max(np.abs(in_magnitude), initial=0))

        found = newton(
            values,
            lambda values, rows: self._mismatch(values, start, 0),
            step,
            self._sizes,
            tolerance=TOLERANCE,
            most_steps=_MOST_STEPS,
        )
        root = self._unpacked(values[0], start)
        turns = np.round((root.angle - start.angle) / (2 * np.pi))
        usable = found[0] and root.magnitude.min() > COLLAPSED
        return Polar(root.magnitude, root.angle - 2 * np.pi * turns) if usable else None

    def solve_near(self, anchor: Polar, more: np.ndarray) -> tuple[Polar, np.ndarray]:
        """A root for each row of further injections, by the Jacobian at `anchor`, and which were found."""
        values = np.tile(self._packed(anchor), (len(more), 1))
        solve = sparse_solver(self._jacobian(anchor))
        found = newton(
            values,
            lambda values, rows: self._mismatch(values, anchor, more[rows]),
            lambda values, residual, rows: solve(residual),
            self._sizes,
            tolerance=TOLERANCE,
            most_steps=2 * _MOST_STEPS,
            contraction=1.5,
        )
        return self._unpacked(values, anchor), found

    def operating_root(self, stored: Polar) -> Polar:
        """From the stored voltages; where that gives no root or an odd one, from a cold start too."""
        root = self.solve_from(stored)
        if root and root.magnitude.min() > _ORDINARY_VOLTAGE and self._widest_angle(root) < _ORDINARY_ANGLE:
            return root
        roots = [found for found in (root, self.solve_from(self._cold_start())) if found]
        roots = [found for found in roots if self._widest_angle(found) < np.pi / 2]
        if not roots:
            return self._raise_loading()
        return max(
            roots, key=lambda found: round(found.magnitude.min() * np.cos(self._widest_angle(found)), 6)
        )

    def _injected(self, voltage: Polar) -> np.ndarray:
        phasor = voltage.phasor
        return phasor * (self.network.admittance @ phasor.T).T.conj()

    def _packed(self, voltage: Polar) -> np.ndarray:
        voltage = Polar(
            np.where(np.isnan(self.controls.setpoint), voltage.magnitude, self.controls.setpoint),
            voltage.angle,
        )
        lacking = (self._injected(voltage) + self.load(voltage.magnitude) - self.generation).imag
        reactive = (self._sharing > 0).T @ lacking
        return np.concatenate([voltage.angle[self._angles], voltage.magnitude[self._magnitudes], reactive])

    def _unpacked(self, values: np.ndarray, fixed: Polar) -> Polar:
        shape = (*values.shape[:-1], self.network.size)
        angle = np.broadcast_to(fixed.angle, shape).copy()
        magnitude = np.broadcast_to(self.controls.setpoint, shape).copy()
        angle[..., self._angles] = values[..., : len(self._angles)]
        magnitude[..., self._magnitudes] = values[
            ..., len(self._angles) : len(self._angles) + len(self._magnitudes)
        ]
        return Polar(magnitude, angle)

    def _mismatch(self, values: np.ndarray, fixed: Polar, more: np.ndarray | float) -> np.ndarray:
        voltage = self._unpacked(values, fixed)
        reactive = (self._sharing @ values[:, len(self._angles) + len(self._magnitudes) :].T).T
        excess = (
            self._injected(voltage) + self.load(voltage.magnitude) - self.generation - more - 1j * reactive
        )
        return np.hstack([excess.real[:, self._angles], excess.imag[:, self._angles]])

    def derivatives(self, voltage: Polar) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Of `generated`, by each node's angle and by its magnitude."""
        diagonal = sparse.diags_array
        magnitude = voltage.magnitude
        own = self._injected(voltage)
        mutual = diagonal(voltage.phasor) @ (self.network.admittance @ diagonal(voltage.phasor)).conj()
        load_slope = self.load_parts[1] + 2 * magnitude * self.load_parts[2]
        by_magnitude = diagonal(own / magnitude + load_slope) + mutual @ diagonal(1 / magnitude)
        return (1j * (diagonal(own) - mutual)).tocsr(), by_magnitude.tocsr()

    def _jacobian(self, voltage: Polar) -> sparse.csc_array:
        by_angle, by_magnitude = self.derivatives(voltage)
        columns = [by_angle[:, self._angles], by_magnitude[:, self._magnitudes], -1j * self._sharing]
        rows = sparse.hstack(columns, "csr")[self._angles]
        return sparse.vstack([rows.real, rows.imag], "csc")

    def _widest_angle(self, voltage: Polar) -> float:
        """Across any branch's impedance. On the operating root it stays below 90°."""
        network = self.network
        branches = network.branches
        across = (
            voltage.angle[network.positions(branches.start)] - voltage.angle[network.positions(branches.end)]
        )
        return float(np.abs(np.angle(np.exp(1j * (across - np.radians(branches.shift))))).max(initial=0))

    def _cold_start(self) -> Polar:
        """The DC power flow's angles, which carry the phase shifts, and magnitudes level over ties."""
        network = self.network
        branches = network.branches
        count = len(branches.start)
        ends = np.concatenate([network.positions(branches.start), network.positions(branches.end)])
        signs = np.repeat([1.0, -1.0], count)
        incidence = sparse.csr_array((signs, (np.tile(np.arange(count), 2), ends)), (count, network.size))
        weighted = incidence.T @ sparse.diags_array(
            1 / np.where(branches.impedance == 0, np.inf, np.abs(branches.impedance))
        )
        laplacian = (weighted @ incidence).tocsr()

        def spread(held: np.ndarray, free: np.ndarray, drive: np.ndarray) -> np.ndarray:
            values = held.copy()
            values[free] = 0
            if len(free):
                values[free] = sparse_solver(laplacian[free][:, free])((drive - laplacian @ values)[free])
            return np.nan_to_num(values)

        power = (self.generation - self.load(np.ones(network.size))).real
        slack_angles = np.radians(network.buses.va[network.first_rows])
        angle = spread(slack_angles, self._angles, power + weighted @ np.radians(branches.shift))
        logarithm = spread(
            np.log(self.controls.setpoint), self._magnitudes, weighted @ np.log(branches.ratio)
        )
        return Polar(np.exp(logarithm), angle)

    def _raise_loading(self) -> Polar:
        """Follows the solution up from a light load. Where that ends early, it tells why there is none."""
        network = self.network
        numbers = network.buses.number[network.first_rows]
        for reached in (0.5, 0.1, 1e-4):
            light = self.scaled(reached)
            if solution := light.solve_from(light._cold_start()):
                break
        else:
            excess = np.nan_to_num(np.abs(light._injected(light._cold_start())), nan=np.inf)
            raise InputError(
                f"{network.name}: the power flow has no solution even at light load. The mismatch is largest "
                f"at bus {some(numbers[np.argsort(-excess)[:5]])}: check the taps, shunts and voltage "
                "set-points there."
            )
        factor = 4.0
        while reached < 1 and factor > 1.005:
            trial = min(1.0, reached * factor)
            if found := self.scaled(trial).solve_from(solution):
                reached = trial
                solution = found
            else:
                factor = (trial / reached) ** 0.5
        if reached == 1:
            return solution
        lowest = [
            f"{numbers[k]} ({solution.magnitude[k]:.2f} p.u.)" for k in np.argsort(solution.magnitude)[:5]
        ]
        cause = "loads in kW, or impedances in ohms"
        if reached >= 0.1:
            cause = "more load or transfer than the lines can carry"
        raise InputError(
            f"{network.name}: the power flow has no solution. "
            f"It solves only up to {100 * reached:.3g} % of the "
            f"given load and generation, with the lowest voltages at bus {some(lowest)}. "
            f"The likely cause is {cause}."
        )
