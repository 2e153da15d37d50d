"""GENROU, the round-rotor machine, with quadratic saturation on both axes."""

import cmath
from typing import Any, Self

import jax.numpy as jnp

from kras.devices.base import parameter
from kras.devices.blocks.base import Diagram, Rest, on_rotor_axes, saturated, stator
from kras.devices.blocks.subtransient import SubtransientMachine
from kras.tables import Table


class RoundRotorMachine(SubtransientMachine):
    model = "GENROU"

    Td0: float = parameter("positive")  # T'd0, s
    Td02: float = parameter("positive")  # T''d0, s
    Tq0: float = parameter("positive")  # T'q0, s
    Tq02: float = parameter("positive")  # T''q0, s
    H: float = parameter("positive")  # inertia constant, s
    D: float = parameter()  # damping, p.u. torque per p.u. speed
    xd: float = parameter("positive")  # synchronous reactances, p.u.
    xq: float = parameter("positive")
    xd1: float = parameter("positive")  # transient reactances, p.u.
    xq1: float = parameter("positive")
    xd2: float = parameter("positive")  # subtransient reactance of both axes, p.u.
    xl: float = parameter("not negative")  # leakage reactance, p.u.
    S10: float = parameter("not negative", 0.0)  # saturation at a flux of 1.0 p.u.
    S12: float = parameter("not negative", 0.0)  # and at 1.2 p.u.
    ra: float = parameter("not negative", 0.0)  # stator resistance, p.u.; from the raw file

    def prepared(self, table: Table) -> Self:
        if not self.xl < self.xq1:
            table.fail("xq1", "xq1 must exceed xl")
        return self.replace(states=("Eq", "Ed", "psi_d", "psi_q"), **self.checked_curve(table))

    def run(self, diagram: Diagram, vd: Any, vq: Any, field: Any) -> tuple[Any, Any, Any]:
        Ed, psi_q, leakage = diagram.states["Ed"], diagram.states["psi_q"], self.xq1 - self.xl
        share = (self.xd2 - self.xl) / leakage
        ed, eq = share * Ed + (1 - share) * psi_q, self.d_flux(diagram)
        id, iq, torque = stator(ed, eq, vd, vq, self.ra, self.xd2)
        flux = jnp.sqrt(ed**2 + eq**2)
        S = saturated(flux, self.knee, self.gain) / flux
        self.run_d_axis(diagram, id, field, S * eq)
        damper = Ed - psi_q + leakage * iq
        reaction = (self.xq - self.xq1) * (iq - (self.xq1 - self.xd2) / leakage**2 * damper)
        diagram.integrate("Ed", (reaction - Ed - S * ed * self._q_share) / self.Tq0)
        diagram.integrate("psi_q", damper / self.Tq02)
        return id, iq, torque

    @property
    def _q_share(self) -> Any:
        """How strongly the q axis saturates, beside the d axis."""
        return (self.xq - self.xl) / (self.xd - self.xl)

    def at_rest(self, voltage: complex, current: complex) -> tuple[float, float, float, Rest]:
        inner = voltage + complex(self.ra, self.xd2) * current
        S = saturated(abs(inner), self.knee, self.gain) / abs(inner)
        angle = cmath.phase(inner + 1j * (self.xq - self.xd2) / (1 + S * self._q_share) * current)
        (ed, eq), (id, iq) = on_rotor_axes(inner, angle), on_rotor_axes(current, angle)
        Ed = ed - (self.xq1 - self.xd2) * iq
        rest = self.d_axis_at_rest(eq, id) | {"Ed": Ed, "psi_q": Ed + (self.xq1 - self.xl) * iq}
        return angle, rest["Eq"] + (self.xd - self.xd1) * id + S * eq, ed * id + eq * iq, rest
