"""SEXS, the simplified excitation system."""

from typing import Any, Self

from kras.devices.base import parameter, setpoint
from kras.devices.blocks.base import Diagram, Exciter, Rest
from kras.tables import Table


class SimplifiedExciter(Exciter):
    model = "SEXS"

    TA_TB: float = parameter("not negative")  # the lead over the lag
    TB: float = parameter("not negative")  # lag, s
    K: float = parameter("positive")  # gain, p.u.
    TE: float = parameter("not negative")  # lag of the exciter, s
    EMIN: float = parameter()  # limits of the field voltage, p.u.
    EMAX: float = parameter()
    Vref: float = setpoint()

    def prepared(self, table: Table) -> Self:
        return self.with_states(Vll=self.TB * (self.TA_TB != 1), Efd=self.TE)

    def run(self, diagram: Diagram, voltage: Any, slip: Any) -> Any:
        error = diagram.lead_lag("Vll", self.TA_TB * self.TB, self.TB, self.Vref - voltage)
        return diagram.limited(diagram.lag("Efd", self.TE, self.K * error), self.EMIN, self.EMAX)

    def at_rest(self, voltage: float, field: float) -> tuple[Exciter, Rest]:
        return self.replace(Vref=voltage + field / self.K), {"Vll": field / self.K, "Efd": field}
