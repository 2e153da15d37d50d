"""The exciter EXDC1."""

from kras.devices.units.exciters.ieeex1 import IEEEX1


class EXDC1(IEEEX1):
    """The IEEE type DC1 system, with its exciter on the shaft."""

    model = "EXDC1"
    source = "PSLF model library"
    compared_with = "GridKit's equations"
    on_the_shaft = True
