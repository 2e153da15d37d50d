"""The power flow, by Newton's method on sparse matrices. Reactive limits are not enforced."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.errors import InputError, notify, some
from kras.files import PathLike
from kras.grid.network import LOAD_BUS, SLACK_BUS, VOLTAGE_BUS, Network
from kras.grid.readers import read_network

_TOLERANCE = 1e-14  # of a bus's own admittance, so that branches of nearly zero impedance can converge
_MAX_STEPS = 30
_COLLAPSED = 0.3  # a root with a voltage below this is not the operating point


@dataclass(frozen=True)
class PowerFlow:
    """One entry for each bus, in per unit; `va` is in degrees."""

    bus: np.ndarray
    vm: np.ndarray
    va: np.ndarray
    generation: np.ndarray
    load: np.ndarray

    @property
    def voltage(self) -> np.ndarray:
        return self.vm * np.exp(1j * np.radians(self.va))


def power_flow(network: PathLike | Mapping[str, Any]) -> PowerFlow:
    """Solves a MATPOWER or PSS/E file, or a PYPOWER case dictionary."""
    return solve_flow(read_network(network))


def solve_flow(network: Network) -> PowerFlow:
    equations = _Equations(network)
    with np.errstate(all="ignore"):
        stored = (
            equations.held(np.where(network.buses.vm > 0, network.buses.vm, 1.0)),
            np.radians(network.buses.va),
        )
        solution = equations.newton(*stored) or equations.newton(*equations.cold_start(1.0))
        if solution is None:
            solution = _raise_loading(equations)
    vm, va = solution
    voltage, load = vm * np.exp(1j * va), equations.load(vm)
    generation = np.where(network.has_generator, voltage * (network.admittance @ voltage).conj() + load, 0)
    return PowerFlow(network.buses.number, vm, np.degrees(va), generation, load)


Polar = tuple[np.ndarray, np.ndarray]


class _Equations:
    def __init__(self, network: Network) -> None:
        self.network, generators = network, network.generators
        self.types = _bus_types(network)
        self.angles = np.flatnonzero(self.types != SLACK_BUS)
        self.magnitudes = np.flatnonzero(self.types == LOAD_BUS)
        at = network.positions(generators.bus)
        self.generation, self.setpoint = np.zeros(len(self.types), complex), np.ones(len(self.types))
        np.add.at(self.generation, at, generators.power)
        self.setpoint[at] = generators.vm  # of several on a bus the last one counts, as in MATPOWER
        wrong = (self.types != LOAD_BUS) & (self.setpoint <= 0)
        if wrong.any():
            raise InputError(
                f"{network.name}: the voltage set-point at bus {some(network.buses.number[wrong])} is "
                "not positive"
            )
        self.size = 1 + abs(network.admittance).sum(axis=1)

    def held(self, vm: np.ndarray) -> np.ndarray:
        return np.where(self.types == LOAD_BUS, vm, self.setpoint)

    def load(self, vm: np.ndarray) -> np.ndarray:
        buses = self.network.buses
        return buses.load + buses.load_current * vm + buses.load_impedance * vm**2

    def mismatch(self, vm: np.ndarray, va: np.ndarray, loading: float) -> np.ndarray:
        voltage = vm * np.exp(1j * va)
        excess = voltage * (self.network.admittance @ voltage).conj() + loading * (
            self.load(vm) - self.generation
        )
        return excess.real * (self.types != SLACK_BUS) + 1j * excess.imag * (self.types == LOAD_BUS)

    def newton(self, vm: np.ndarray, va: np.ndarray, loading: float = 1.0) -> Polar | None:
        vm, va, before = vm.copy(), va.copy(), np.inf
        for _ in range(_MAX_STEPS):
            excess = self.mismatch(vm, va, loading)
            error = np.max(np.abs(excess) / self.size)
            if error < _TOLERANCE or before / 2 < error < 1e3 * _TOLERANCE:
                return (vm, va) if vm.min() > _COLLAPSED else None
            if not error < 1e3:
                return None
            before, residual = error, np.concatenate([excess.real[self.angles], excess.imag[self.magnitudes]])
            try:
                step = splu(self._jacobian(vm, va, loading)).solve(residual)
            except RuntimeError:
                return None
            step /= max(1.0, 2 * np.max(np.abs(step[len(self.angles) :]), initial=0))
            va[self.angles] -= step[: len(self.angles)]
            vm[self.magnitudes] -= step[len(self.angles) :]
        return None

    def _jacobian(self, vm: np.ndarray, va: np.ndarray, loading: float) -> sparse.csc_array:
        Y, buses, diagonal = self.network.admittance, self.network.buses, sparse.diags_array
        voltage = vm * np.exp(1j * va)
        own, mutual = voltage * (Y @ voltage).conj(), diagonal(voltage) @ (Y @ diagonal(voltage)).conj()
        by_angle = (1j * (diagonal(own) - mutual)).tocsr()[:, self.angles]
        load_slope = loading * (buses.load_current + 2 * vm * buses.load_impedance)
        by_size = (diagonal(own / vm + load_slope) + mutual @ diagonal(1 / vm)).tocsr()[:, self.magnitudes]
        both = sparse.hstack([by_angle, by_size], format="csr")
        return sparse.vstack([both[self.angles].real, both[self.magnitudes].imag], format="csc")

    def cold_start(self, loading: float) -> Polar:
        """Flat magnitudes, with the angles of the DC power flow, which carry the phase shifts."""
        network, branches = self.network, self.network.branches
        count, size = len(branches.start), len(self.types)
        ends = np.concatenate([network.positions(branches.start), network.positions(branches.end)])
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)), (count, size)
        )
        weighted = incidence.T @ sparse.diags_array(1 / np.abs(branches.impedance))
        laplacian = (weighted @ incidence).tocsr()
        va = np.where(self.types == SLACK_BUS, np.radians(network.buses.va), 0.0)
        drive = loading * (self.generation - self.load(np.ones(size))).real + weighted @ np.radians(
            branches.shift
        )
        try:
            va[self.angles] = splu(laplacian[self.angles][:, self.angles].tocsc()).solve(
                (drive - laplacian @ va)[self.angles]
            )
        except RuntimeError:
            va[:] = 0
        return self.held(np.ones(size)), va


def _bus_types(network: Network) -> np.ndarray:
    """A bus with no generator holds no voltage. Every island needs a slack bus."""
    numbers, islands = network.buses.number, network.islands
    types = np.where(network.has_generator, network.buses.type, LOAD_BUS)
    for island in np.setdiff1d(islands, islands[types == SLACK_BUS]):
        members = islands == island
        stand_ins = np.flatnonzero(members & (types == VOLTAGE_BUS))
        idle = members & (network.buses.type == SLACK_BUS)
        if not (idle.any() and len(stand_ins)):
            part = "the network" if members.all() else f"the island of bus {some(numbers[members])}"
            lack = (
                "slack bus (type 3) with a generator" if network.has_generator[members].any() else "generator"
            )
            raise InputError(f"{network.name}: {part} has no {lack} in service")
        types[stand_ins[0]] = SLACK_BUS
        notify(
            f"{network.name}: slack bus {some(numbers[idle])} has no generator; "
            f"bus {numbers[stand_ins[0]]} takes its place"
        )
    return types


def _raise_loading(equations: _Equations) -> Polar:
    """Follows the solution up from a light load. Where that ends early, it tells why there is none."""
    network, numbers = equations.network, equations.network.buses.number
    starts = (
        (loading, equations.newton(*equations.cold_start(loading), loading)) for loading in (0.5, 0.1, 1e-4)
    )
    reached, solution = next((start for start in starts if start[1]), (0.0, None))
    if solution is None:
        excess = np.nan_to_num(np.abs(equations.mismatch(*equations.cold_start(0.0), 0.0)), nan=np.inf)
        raise InputError(
            f"{network.name}: the power flow has no solution even at light load. "
            "The mismatch is largest at bus "
            f"{some(numbers[np.argsort(-excess)[:5]])}: check the taps, shunts and voltage set-points there."
        )
    factor = 4.0
    while reached < 1 and factor > 1.005:
        trial = min(1.0, reached * factor)
        found = equations.newton(*solution, trial)
        reached, solution, factor = (
            (trial, found, factor) if found else (reached, solution, (trial / reached) ** 0.5)
        )
    if reached == 1:
        return solution
    lowest = [f"{numbers[k]} ({solution[0][k]:.2f} p.u.)" for k in np.argsort(solution[0])[:5]]
    cause = (
        "loads in kW, or impedances in ohms"
        if reached < 0.1
        else "more load or transfer than the lines can carry"
    )
    raise InputError(
        f"{network.name}: the power flow has no solution. "
        f"It solves only up to {100 * reached:.3g} % of the given "
        f"load and generation, with the lowest voltages at bus {some(lowest)}. The likely cause is {cause}."
    )
