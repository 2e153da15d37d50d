"""ESDC1A, the IEEE type DC1A system."""

from kras.devices.units.exciters.common import STANDARD
from kras.devices.units.exciters.ieeex1 import IEEEX1


class ESDC1A(IEEEX1):
    model = "ESDC1A"
    source = STANDARD
    compared_with = "ANDES"
