"""What an engineer should know of steady states that may well be stable: limits, voltages and frequency."""

import numpy as np

from kras.errors import counted
from kras.system.equations import Points
from kras.system.load_rule import LoadRule
from kras.system.rests import injected_power
from kras.system.study import Study
from kras.system.unit_limits import UnitLimits, generating, unit_limits

_AT_A_LIMIT = 1e-7  # p.u.
_OUT_OF_BAND = 1e-4  # p.u.; a set-point often lies just on the band's edge
_FAR_FREQUENCY = 0.5  # Hz; load shedding and the tripping of units begin not far beyond


class Remarks:
    """Gathers the extremes of any number of batches of steady states, and words them.

    `rule` is given where the states were dispatched under it, and is None where every set-point was kept.
    """

    def __init__(self, study: Study, rule: LoadRule | None = None) -> None:
        self._study = study
        self._rule = rule
        self._devices = generating(study) if rule else []
        self._limits = unit_limits(study) if rule and rule.limits else UnitLimits.none(len(self._devices))
        self._lowest: np.ndarray | None = None
        self._highest: np.ndarray | None = None

    def add(self, points: Points) -> "Remarks":
        """Takes in steady states that were found."""
        if len(points):
            study = self._study
            equations = study.equations
            powers = np.empty((len(points), len(self._devices)), complex)
            for k, one in enumerate(self._devices):
                powers[:, k] = injected_power(study, one, points) - one.power + (one.generation or 0)
            magnitudes = np.linalg.norm(points.values[:, equations.voltages], axis=-1)[:, study.network.node]
            hertz = points.values[:, equations.grid_size :] / (2 * np.pi)
            rows = np.hstack([powers.real, powers.imag, magnitudes, hertz])
            if self._lowest is not None and self._highest is not None:
                rows = np.vstack([rows, self._lowest, self._highest])
            self._lowest, self._highest = rows.min(axis=0), rows.max(axis=0)
        return self

    def texts(self, *, only_warnings: bool = False) -> list[str]:
        """Clauses with no capital and no full stop. The warnings are on voltages and on a far frequency."""
        if self._lowest is None or self._highest is None:
            return []
        cuts = np.cumsum([len(self._devices), len(self._devices), len(self._study.network.node)])
        active, reactive, magnitudes, hertz = np.split(np.vstack([self._lowest, self._highest]), cuts, axis=1)
        units = [] if only_warnings else self._on_units(active, reactive)
        mention = np.abs(hertz).max(initial=0) > (_FAR_FREQUENCY if only_warnings else 1e-6)
        return [*units, *self._on_voltages(magnitudes), *([self._on_frequency(hertz)] if mention else [])]

    def _on_units(self, active: np.ndarray, reactive: np.ndarray) -> list[str]:
        if not self._rule:
            return []
        if not self._rule.limits:
            return ["generators keep their voltages, with no reactive limits, and no PMIN or PMAX"]
        limits = self._limits
        excesses = {
            "PMAX": active[1] - limits.p_max,
            "PMIN": limits.p_min - active[0],
            "QMAX": reactive[1] - limits.q_max,
            "QMIN": limits.q_min - reactive[0],
        }
        texts = []
        for name, excess in excesses.items():
            for chosen, words in (
                (np.abs(excess) <= _AT_A_LIMIT, f"held at {name}"),
                (excess > _AT_A_LIMIT, f"past {name}, as the conditions give it"),
            ):
                if names := [self._devices[k].name for k in np.flatnonzero(chosen)]:
                    texts.append(f"{words}: {counted(names, 'unit', 3)}")
        return [*(texts or ["no generator reaches a limit"]), *limits.notes]

    def _on_voltages(self, magnitudes: np.ndarray) -> list[str]:
        buses = self._study.network.buses
        texts = []
        for values, excess, words in (
            (magnitudes[0], buses.vm_min - magnitudes[0], "falls below"),
            (magnitudes[1], magnitudes[1] - buses.vm_max, "rises above"),
        ):
            rows = np.argsort(-excess)[: np.sum(excess > _OUT_OF_BAND)]
            if places := [f"{buses.number[row]} to {values[row]:.3f} p.u." for row in rows]:
                texts.append(f"the voltage {words} its band at {counted(places, 'bus', 3)}")
        return texts

    def _on_frequency(self, hertz: np.ndarray) -> str:
        low, high = hertz.min(), hertz.max()
        text = f"the frequency is off by {low:+.3g}" + (f" to {high:+.3g} Hz" if high > low else " Hz")
        worst = max(low, high, key=abs)
        if abs(worst) <= _FAR_FREQUENCY:
            return text
        if nominal := self._study.entries.get("frequency") or self._study.network.frequency:
            return f"{text}, and {nominal + worst:.1f} Hz is far from the nominal {nominal:g} Hz"
        return f"{text}, which is far from nominal"


def remarks_on(study: Study, points: Points, rule: LoadRule | None = None) -> list[str]:
    """The `Remarks` on one batch of steady states."""
    return Remarks(study, rule).add(points).texts()
