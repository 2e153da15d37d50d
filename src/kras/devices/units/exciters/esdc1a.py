"""The exciter ESDC1A."""

from kras.devices.units.exciters.common import STANDARD
from kras.devices.units.exciters.ieeex1 import IEEEX1


class ESDC1A(IEEEX1):
    """The IEEE type DC1A system."""

    model = "ESDC1A"
    source = STANDARD
    compared_with = "ANDES"
