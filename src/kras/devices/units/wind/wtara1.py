"""WTARA1, the aerodynamics of a wind turbine at a constant wind."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.parts import WECC_GUIDE, Aerodynamics, number


class WTARA1(Aerodynamics):
    """The power falls by Ka·θ·(θ - Theta0) at the pitch θ."""

    model = "WTARA1"
    source = WECC_GUIDE
    compared_with = "Its transfer function"

    Ka: float = number("gain, per square degree")
    Theta0: float = number("pitch at the power flow, degrees")

    @classmethod
    def fitted(cls, values: list[str]) -> tuple[list[str], str]:
        if len(values) != 3:
            return values, ""
        return values[:2], "A WTARA1 has three values; as in GridPACK, the first two are Ka and Theta0"

    def spilled(self, pitch: Signal) -> Signal:
        """The power that the rotor gives less than at the power flow."""
        return self.Ka * pitch * (pitch - self.Theta0)
