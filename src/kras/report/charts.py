"""Charts of load ranges, eigenvalues, simulations and ADMM's progress."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kras.analysis.ranges import LoadRange
from kras.analysis.response import Simulation
from kras.errors import InputError
from kras.report.figures import literal, new_figure, with_wide_fonts
from kras.system.requirement import Requirement
from kras.system.spectrum import Spectrum, damping_ratio

if TYPE_CHECKING:
    from kras.search.outcome import Result

_MOST_BARS, _MOST_LABELS = 60, 14
_NEAREST_MODES = 6


def _require(given: object, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"expected what kras.{maker} returns, not a {type(given).__name__}")


def plot_load_range(ranges: LoadRange, *, mw: bool = False) -> Figure:
    """Returns a figure of `ranges`, as `load_range` gives them, with a bar for each subsystem.

    The narrowest is on top. With `mw`, and for a transfer, the axis is in MW.
    """
    _require(ranges, LoadRange, "load_range")
    in_mw = bool(ranges.transfer or (mw and ranges.scaled_mw))

    def at(*scales: float) -> list[float]:
        return [ranges.mw(scale) if in_mw else scale for scale in scales]

    words = "{:,.0f} to {:,.0f} MW" if in_mw else "{:g} to {:g}"
    every = {name: ends or (1.0, 1.0) for name, ends in ranges.subsystems.items()}
    low, high = ranges.single or ranges.system or (1.0, 1.0)
    names = sorted(
        every, key=lambda name: min(low - every[name][0] if low else np.inf, every[name][1] - high)
    )[:_MOST_BARS]
    figure = new_figure(6.4, 1.5 + 0.17 * len(names))
    chart = figure.subplots()
    (starts, stops) = np.array([at(*every[name]) for name in names]).reshape(-1, 2).T
    chart.use_sticky_edges = False
    chart.barh(range(len(names)), stops - starts, left=starts, height=0.65, color="#6b9bc3", zorder=2)
    start, stop = at(low, high)
    chart.axvspan(
        start, stop, color="#f2d999", alpha=0.6, label="one certificate: " + words.format(start, stop)
    )
    if ranges.system and ranges.system != (low, high):
        start, stop = at(*ranges.system)
        chart.axvspan(
            start, stop, color="#cfe6d4", zorder=0, label="with pieces: " + words.format(start, stop)
        )
    chart.axvline(at(1)[0], color="black", linewidth=0.8, zorder=3)
    chart.set_yticks(range(len(names)), [literal(name) for name in names], fontsize=8)
    label = "total load (MW)" if in_mw else "load scale"
    chart.set(
        xlabel=f"transfer {ranges.transfer} (MW)" if ranges.transfer else label, ylim=(len(names) - 0.3, -0.7)
    )
    which = f" of the {len(names)} tightest subsystems" if len(names) < len(every) else ""
    chart.set_title(("Transfer range" if ranges.transfer else "Load range") + which)
    figure.legend(loc="outside lower center", frameon=False, ncols=2)
    return with_wide_fonts(figure)


def plot_eigenvalues(spectrum: Spectrum, damping: float | str = 0.05) -> Figure:
    """Returns a figure of `spectrum`, as `eigenvalues` gives it, with the line of that `damping` ratio.

    The first chart has every eigenvalue. The second has the oscillations that lie nearest to the line.
    """
    _require(spectrum, Spectrum, "eigenvalues")
    requirement = Requirement.checked(damping)
    figure = new_figure(9.0, 4.2)
    whole, near = figure.subplots(1, 2)
    values = spectrum.values_that_matter
    weak = (values.real < 0) & (requirement.shortfall(values) >= 0)
    ratio = f"{100 * requirement.damping:.3g} %"
    groups = (
        (values[(values.real < 0) & ~weak], "x", "C0", "decaying"),
        (values[weak], "x", "C1", f"damped less than {ratio}"),
        (values[values.real >= 0], "x", "C3", "not decaying"),
        (np.zeros(len(spectrum.values) - len(values)), "o", "grey", "harmless zero"),
    )
    for points, marker, colour, label in (group for group in groups if len(group[0])):
        whole.plot(points.real, points.imag, marker, color=colour, fillstyle="none", label=label)
        near.plot(points.real, points.imag / (2 * np.pi), marker, color=colour, fillstyle="none")
    swings = values[values.imag > 0]
    swings = swings[np.argsort(damping_ratio(swings))[:_NEAREST_MODES]]
    top = 1.15 * np.max(swings.imag, initial=2 * np.pi)
    reach = top * requirement.damping / requirement.rotation.real
    if requirement.damping:
        near.plot([0, -reach], [0, top / (2 * np.pi)], "k--", linewidth=1, label=f"damping ratio of {ratio}")
    left = 1.15 * max(2 * reach, np.max(-swings.real, initial=0.5))
    near.set(
        xlim=(-left, max(0.08 * left, 1.2 * np.max(swings.real, initial=0))), ylim=(0, top / (2 * np.pi))
    )
    near.set(xlabel="real part (1/s)", ylabel="frequency (Hz)")
    near.set_title(f"The least damping ratio is {100 * spectrum.least_damping:.3g} %")
    whole.set_xscale("symlog", linthresh=1.0)
    whole.set(xlabel="real part (1/s; logarithmic beyond 1)", ylabel="imaginary part (rad/s)")
    whole.set_title(f"Eigenvalues: the largest real part is {np.max(values.real, initial=-np.inf):.4g}")
    for chart in (whole, near):
        chart.axvline(0, color="black", linewidth=0.8)
        chart.grid(alpha=0.3)
    if len(spectrum.values):
        figure.legend(loc="outside lower center", frameon=False, ncols=5)
    return figure


def plot_simulation(simulation: Simulation) -> Figure:
    """Returns a figure of the voltages, frequencies and storage function of `simulation`."""
    _require(simulation, Simulation, "simulate")
    time, storage = simulation.time, simulation.storage
    figure = new_figure(7.5, 5.0 if storage is None else 7.2)
    charts = figure.subplots(2 if storage is None else 3, sharex=True)
    colours = {name: f"C{k}" for k, name in enumerate(simulation.points)}
    voltages = {name: simulation.voltages[simulation.study.subsystem(name).bus] for name in simulation.points}
    _curves(charts[0], time, voltages, colours, "terminal voltage (p.u.)")
    _curves(charts[1], time, simulation.frequencies, colours, "frequency deviation (Hz)")
    if len(colours) <= _MOST_LABELS:
        charts[0].legend(
            loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8, ncols=1 + len(colours) // 8
        )
    if storage is not None and simulation.covered is not None:
        charts[2].semilogy(
            time, np.where(storage > 1e-18 * storage.max() + 1e-18, storage, np.nan), color="black"
        )
        charts[2].set_ylabel("storage function")
        left = [literal(name) for name, outside in simulation.outside.items() if outside.any()]
        if not simulation.covered.all():
            label = (
                f"outside its region: {', '.join(left[:4])}{', ...' * (len(left) > 4)}"
                if left
                else "load not covered"
            )
            edges = ~simulation.covered | np.append(False, ~simulation.covered[:-1])
            charts[2].fill_between(
                time,
                0,
                1,
                edges,
                color="C3",
                alpha=0.2,
                transform=charts[2].get_xaxis_transform(),
                label=label,
            )
            charts[2].legend(fontsize=8, loc="upper right")
    charts[-1].set_xlabel("time (s)")
    return with_wide_fonts(figure)


def _curves(
    chart: Axes, time: np.ndarray, curves: Mapping[str, np.ndarray], colours: Mapping[str, str], label: str
) -> None:
    for k, (name, values) in enumerate(curves.items()):
        chart.plot(
            time, values, "-" if k < 10 else "--", color=colours[name], linewidth=1, label=literal(name)
        )
    chart.set_ylabel(label)
    chart.grid(alpha=0.3)


def plot_iterations(result: "Result") -> Figure:
    """Returns a figure of ADMM's residuals and of the smallest slack, from the `result` of `certify`."""
    if not getattr(result, "history", None):
        raise InputError("only the methods admm and admm-plain have iterations to plot")
    figure = new_figure(6.0, 4.6)
    (r, s, t) = np.array(result.history).T
    (upper, lower) = figure.subplots(2, sharex=True)
    steps = np.arange(1, len(r) + 1)
    upper.semilogy(steps, r, ".-", label="primal, r")
    upper.semilogy(steps, s, ".-", label="dual, s")
    upper.set(
        ylabel="residual", title=f"{result.method}: {'certified' if result.certified else 'not certified'}"
    )
    upper.legend()
    lower.plot(steps, t, ".-", color="black")
    lower.axhline(0, color="grey", linewidth=0.8)  # it also keeps the scale from zooming in on rounding
    lower.set(xlabel="iteration", ylabel="smallest slack")
    lower.ticklabel_format(axis="y", useOffset=False)
    lower.locator_params(axis="x", integer=True)
    return figure
