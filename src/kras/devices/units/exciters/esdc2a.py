"""The exciter ESDC2A."""

from kras.devices.units.exciters.common import STANDARD
from kras.devices.units.exciters.ieeex1 import IEEEX1


class ESDC2A(IEEEX1):
    """The IEEE type DC2A system, whose limits follow the terminal voltage."""

    model = "ESDC2A"
    source = STANDARD
    compared_with = "ANDES"
    fed_from_terminals = True
