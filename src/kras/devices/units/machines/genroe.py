"""The machine GENROE."""

from kras.devices.units.machines.genrou import GENROU
from kras.devices.units.saturation import Exponential


class GENROE(GENROU):
    """The round-rotor machine, with exponential saturation on both axes."""

    model = "GENROE"
    compared_with = "PSS/E traces"
    curve = Exponential
