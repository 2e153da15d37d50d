"""What a report is made from, and its answer in an engineer's words."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kras.analysis.ranges import LoadRange
from kras.certificate.model import CHECKED, PROVED, SAMPLED, Evidence
from kras.errors import quoted, some
from kras.regions.sweeps import Sweep
from kras.report.device_views import Nearness
from kras.search.outages import Outages
from kras.search.outcome import Result
from kras.system.loading import Loading, load_in_mw
from kras.system.spectrum import Spectrum, participants, spectrum_at
from kras.system.study import LoadRule, Study

_NEAR_THE_END = 0.03  # of load scale


@dataclass(frozen=True)
class Findings:
    study: Study
    rule: LoadRule
    result: Result
    ranges: LoadRange | None = None
    nearness: Nearness | None = None
    sweeps: Sequence[Sweep] = ()
    radius: float | None = None  # of the sweeps' box, unless it is each region's own
    outages: Outages | None = None
    asked: tuple[float, float] | None = None

    @property
    def reserves(self) -> dict[str, float]:
        return self.nearness.reserves if self.nearness else {}

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return spectrum_at(self.study, self.study.equations.nominal)

    @functools.cached_property
    def worst_mode(self) -> complex:
        return self.spectrum.least_damped if self.spectrum.stable else complex(self.spectrum.other_values[0])

    @functools.cached_property
    def participants(self) -> dict[str, float]:
        return participants(self.study, self.study.equations.nominal, self.worst_mode)

    @functools.cached_property
    def load_mw(self) -> tuple[float, float]:
        return load_in_mw(self.study, self.rule)

    def mw(self, scale: float) -> float:
        return scale * self.load_mw[0] + self.load_mw[1]

    @property
    def interval(self) -> tuple[float, float] | None:
        """The certified load scales, if there is more than one."""
        ends = self.ranges.system if self.ranges else None
        return ends if ends and ends[0] < ends[1] else None

    def what_ends_the_range(self) -> list[str]:
        """Below, and above."""
        ranges = self.ranges
        if not ranges or not self.interval:
            return []
        sentences = []
        for side, end in enumerate(self.interval):
            limiting = [quoted(name) for name, own in ranges.subsystems.items() if own and own[side] == end]
            own_end = (
                f"{some(limiting, 3)} reaches the edge of its region"
                if limiting
                else "the certificate's last piece ends"
            )
            if end == 0:
                sentences.append("Every scaled load is off.")
            elif not ranges.stable:
                sentences.append(f"There {own_end}. The grid may be stable beyond.")
            else:
                scale = ranges.stable[side]
                beyond = f"{self.mw(scale):,.0f} MW (scale {scale:g}), where {ranges.stable_ends[side]}"
                near = abs(scale - end) < _NEAR_THE_END
                sentences.append(
                    f"The stable range ends at {beyond}."
                    if near
                    else f"There {own_end}. Eigenvalues are stable on to {beyond}."
                )
        return sentences

    def how_the_load_changes(self) -> str:
        scaled, fixed = self.load_mw
        where = f" at {len(self.rule.buses)} chosen buses" if self.rule.buses else ""
        text = f"Loads of {scaled:,.0f} MW{where} are scaled by one factor"
        text += f", and {fixed:,.0f} MW stay fixed, at devices or other buses. " if abs(fixed) > 0.5 else ". "
        if self.rule.dispatch:
            return text + "Generation follows in proportion, and keeps its voltages with no reactive limits."
        if self.study.balance:
            text += f"{quoted(self.study.balance.name)} holds its voltage, and other set-points stay. "
        else:
            text += "Every set-point stays. "
        return text + "MW are at the power flow's voltages; a load may draw less where its voltage sags."

    def what_to_try(self) -> list[str]:
        if not self.spectrum.stable:
            return [
                (
                    f"Check the data of {some(map(quoted, self.participants), 3)}, "
                    "and retune the controls there."
                ),
                "Read the assumptions below: one of them may be the cause.",
                "kras eig lists the modes, and kras simulate --kick shows this one in time.",
            ]
        return [
            (
                "The power flow itself has stable eigenvalues. Ask for less: a narrower --loads, "
                "or a smaller --box."
            ),
            "Give the search more room: --filters 1,8 or more --seconds.",
            "Look at the devices that the reason names.",
        ]

    def evidence(self) -> list[Evidence]:
        """Each claim once, at its strongest level."""
        certificate = self.result.certificate
        strongest: dict[str, Evidence] = {}
        levels = [CHECKED, SAMPLED, PROVED]
        for item in certificate.evidence if certificate else ():
            if item.claim not in strongest or levels.index(item.level) > levels.index(
                strongest[item.claim].level
            ):
                strongest[item.claim] = item
        return list(strongest.values())

    def damping_curve(self) -> list[tuple[float, float]]:
        """The least damping ratio at some load scales."""
        states = self.study.equations.states
        ends = (self.ranges.stable or self.interval) if self.ranges else self.asked
        if not ends or states > 1600:
            return []
        scales = np.linspace(*ends, 41 if states < 300 else 11 if states < 800 else 5)
        points, found = Loading(self.study, self.rule).at_scales(scales)
        modes = {
            float(scales[row]): spectrum_at(self.study, points[[row]]).least_damped
            for row in np.flatnonzero(found).tolist()
        }
        return [(scale, -mode.real / (abs(mode) or 1)) for scale, mode in modes.items()]
