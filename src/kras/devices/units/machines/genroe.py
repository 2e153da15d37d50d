"""GENROE, the round-rotor machine, with exponential saturation on both axes."""

from kras.devices.units.machines.genrou import GENROU
from kras.devices.units.saturation import Exponential


class GENROE(GENROU):
    model = "GENROE"
    compared_with = "PSS/E traces"
    curve = Exponential
