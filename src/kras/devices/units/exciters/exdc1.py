"""EXDC1, the IEEE type DC1 system, with its exciter on the shaft."""

from kras.devices.units.exciters.ieeex1 import IEEEX1


class EXDC1(IEEEX1):
    model = "EXDC1"
    source = "PSLF model library"
    compared_with = "GridKit's equations"
    on_the_shaft = True
