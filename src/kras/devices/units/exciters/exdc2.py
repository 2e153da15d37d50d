"""The exciter EXDC2."""

from kras.devices.units.exciters.ieeex1 import IEEEX1


class EXDC2(IEEEX1):
    """The IEEE type DC2 system: fed from the terminals, with its exciter on the shaft."""

    model = "EXDC2"
    compared_with = "ANDES"
    fed_from_terminals = True
    on_the_shaft = True
