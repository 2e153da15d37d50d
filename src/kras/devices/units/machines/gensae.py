"""The machine GENSAE."""

from kras.devices.units.arithmetic import Pair, Signal, magnitude
from kras.devices.units.machines.gensal import GENSAL
from kras.devices.units.machines.subtransient import DirectAxis
from kras.devices.units.saturation import Exponential


class GENSAE(GENSAL):
    """The salient-pole machine, with exponential saturation on both axes."""

    model = "GENSAE"
    compared_with = "PSS/E traces"
    curve = Exponential

    def saturated(self, d_axis: DirectAxis, ed: Signal) -> Pair:
        flux = magnitude(ed, d_axis.flux)
        saturation = self.saturation.extra(flux) / flux
        return saturation * d_axis.flux, saturation * ed * (self.xq - self.xl) / (self.xd - self.xl)
