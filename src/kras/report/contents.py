"""What a run found, from which its summary and its page are made."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kras.analysis.damping import DampingAt, damping_along
from kras.analysis.ranges import LoadRange
from kras.certificate.model import CHECKED, PROVED, SAMPLED, Evidence
from kras.proof.outcome import Proof
from kras.regions.sweeps import Sweep
from kras.report.refusals import Request
from kras.report.wording import Interval, Megawatts
from kras.search.outages import Outages
from kras.search.outcome import Result
from kras.system.linear_model import LinearModel
from kras.system.loading import Loading
from kras.system.modes import Mode, modes_of
from kras.system.spectrum import Spectrum, damping_ratio, worst_side

NEAR_THE_END = 0.03  # of load scale
_LISTED_MODES = 8


def by_room(ranges: LoadRange, weights: Mapping[str, float]) -> list[str]:
    """The subsystems with a region, by how soon they leave it, and then the heaviest first."""
    low, high = ranges.single or (1.0, 1.0)

    def room(name: str) -> tuple[float, ...]:
        start, stop = ranges.subsystems[name] or (1.0, 1.0)
        return *sorted([low - start if low else np.inf, stop - high]), -weights.get(name, 0.0)

    return sorted(ranges.subsystems, key=room)


@dataclass(frozen=True)
class ReportContents:
    """Without a certificate, there is only the `request` and its `result`."""

    request: Request
    result: Result
    ranges: LoadRange | None = None
    sweeps: Sequence[Sweep] = ()
    radius: float | None = None  # of the sweeps' box, unless it is each region's own
    outages: Outages | None = None
    load_proof: Proof | None = None

    @functools.cached_property
    def mw(self) -> Megawatts:
        """Gives a load scale in MW."""
        return Megawatts(self.request.study, self.request.rule)

    @property
    def interval(self) -> Interval | None:
        """The certified load scales around the power flow, if there is more than one."""
        ends = self.ranges.system if self.ranges else None
        return ends if ends and ends[0] < ends[1] else None

    @functools.cached_property
    def damping(self) -> list[DampingAt]:
        """At the power flow, and along the range that is certified, or else the one that was asked for."""
        spectrum = self._at_the_power_flow[1]
        if not len(spectrum.other_values):
            return []
        own = DampingAt(1.0, float(damping_ratio(spectrum.least_damped)), spectrum.least_damped)
        ends = self.interval if self.ranges else self.request.span
        along = damping_along(self.request.study, self.request.rule, *ends) if ends else []
        return sorted([own, *(sample for sample in along if sample.scale != 1)], key=lambda one: one.scale)

    @functools.cached_property
    def damping_curve(self) -> list[DampingAt]:
        """For the chart, `damping` goes on to the ends of the stable range."""
        stable = self.ranges.stable if self.ranges else None
        low, high = self.interval or (1.0, 1.0)
        if not stable or max(low - stable[0], stable[1] - high) < NEAR_THE_END:
            return self.damping
        wider = damping_along(self.request.study, self.request.rule, *stable)
        beyond = [sample for sample in wider if not low <= sample.scale <= high]
        return sorted([*self.damping, *beyond], key=lambda one: one.scale)

    @functools.cached_property
    def scale_of_modes(self) -> float:
        """The power flow's, unless all is well there and a mode fails elsewhere in the range."""
        requirement = self.request.requirement
        if self.result.certified or not self._at_the_power_flow[1].meets(requirement):
            return 1.0
        failing = [one for one in self.damping if requirement.shortfall(np.array(one.mode)) >= 0]
        return min(failing, key=lambda one: one.damping).scale if failing else 1.0

    @property
    def spectrum(self) -> Spectrum:
        """At `scale_of_modes`."""
        return self._where_modes_are_shown[1]

    @functools.cached_property
    def modes(self) -> list[Mode]:
        """The least damped ones. The first is the critical one: where any fails, the one that fails most."""
        model, spectrum = self._where_modes_are_shown
        modes = modes_of(model, spectrum, _LISTED_MODES)
        requirement = self.request.requirement
        if spectrum.meets(requirement) or not (worst := spectrum.worst(requirement)):
            return modes
        worst = complex(worst.real, abs(worst.imag))
        listed = [mode for mode in modes if np.isclose(mode.value, worst)]
        first = (listed or modes_of(model, Spectrum(np.array([worst]), 0)))[0]
        return [first, *(mode for mode in modes if mode is not first)]

    @property
    def participation(self) -> dict[str, float]:
        """Each device's share of the critical mode, largest first."""
        return self.modes[0].devices if self.modes else {}

    def narrowest_first(self) -> list[str]:
        """Where subsystems leave their regions together, the one with more part in the mode is first."""
        return by_room(self.ranges, self.participation) if self.ranges else []

    def evidence(self) -> list[Evidence]:
        """Each claim once, at its strongest level."""
        certificate = self.result.certificate
        every = certificate.evidence if certificate else ()
        strongest = {item.claim: item for item in every}
        for level in (CHECKED, SAMPLED, PROVED):
            strongest |= {item.claim: item for item in every if item.level == level}
        return list(strongest.values())

    @functools.cached_property
    def _at_the_power_flow(self) -> tuple[LinearModel, Spectrum]:
        return worst_side(self.request.study, self.request.study.equations.nominal)

    @functools.cached_property
    def _where_modes_are_shown(self) -> tuple[LinearModel, Spectrum]:
        study = self.request.study
        if self.scale_of_modes == 1:
            return self._at_the_power_flow
        points, _ = Loading(study, self.request.rule).at_scales(np.array([self.scale_of_modes]))
        return worst_side(study, points)
