"""The chart of a device's supply against what its contract needs."""

from matplotlib.figure import Figure

from kras.analysis.compliance import Compliance
from kras.errors import InputError
from kras.report.figures import literal, new_figure, with_wide_fonts


def plot_compliance(compliance: Compliance) -> Figure:
    """Returns a figure of `compliance`, as `comply` gives it: the supply at the worst operating point."""
    if not isinstance(compliance, Compliance):
        raise InputError(f"expected what kras.comply returns, not a {type(compliance).__name__}")
    figure = new_figure(6.4, 3.8)
    chart = figure.subplots()
    verdict = "complies" if compliance.complies else "does not comply"
    title = f"{literal(compliance.contract.name)} {verdict}"
    chart.set(xscale="log", xlabel="frequency (Hz)", ylabel="supply (% of its size)")
    chart.axhline(0, color="black", linewidth=0.8)
    if curve := compliance.curve:
        percent = 100 * curve.supply
        chart.plot(curve.hz, percent, color="#33628c")
        chart.fill_between(curve.hz, percent, 0, where=percent < 0, color="#c8553d", alpha=0.6)
        label = f"least: {100 * curve.least:+.3g} % at {curve.worst_hz:.3g} Hz"
        chart.plot(curve.worst_hz, 100 * curve.least, "o", color="#c8553d", label=label)
        chart.legend(frameon=False)
        title += f"\nat {compliance.point_words}"
    else:
        title += "\nit has no valid model at one of the operating points"
    chart.set_title(title)
    return with_wide_fonts(figure)
