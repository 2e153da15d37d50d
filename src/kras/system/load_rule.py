"""What a load scale means, and the words for it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transfer:
    """Generation rises in the area `sending` and falls by as much in `receiving`. The loads stay.

    A scale s stands for (s - 1) · `mw_per_scale` MW, so 1 is the power flow and less is the other way.
    """

    sending: int
    receiving: int
    mw_per_scale: float

    def mw(self, scale: float) -> float:
        """The transfer at that scale, beyond what the power flow has."""
        return round((scale - 1) * self.mw_per_scale, 6) + 0.0

    def scale(self, mw: float) -> float:
        """The scale of that transfer."""
        return 1 + mw / self.mw_per_scale

    def __str__(self) -> str:
        return f"from area {self.sending} to area {self.receiving}"


@dataclass(frozen=True)
class LoadRule:
    """What a change of the load scale means. `load_rule` makes one from a user's options."""

    dispatch: bool = False  # generation follows it, and every device is put at rest anew
    buses: tuple[int, ...] | None = None  # a load scale changes the loads at these alone
    limits: bool = False  # dispatch keeps the generators within their active and reactive limits
    transfer: Transfer | None = None  # the scale moves generation between two areas, and no load

    def value(self, scale: float) -> str:
        """The bare amount: "1.2", or "300 MW"."""
        return f"{_megawatts(self.transfer.mw(scale))} MW" if self.transfer else f"{scale:.6g}"

    def scale_words(self, scale: float) -> str:
        """Such as "load scale 1.2", or "a transfer of 300 MW from area 1 to area 2"."""
        if self.transfer:
            return f"a transfer of {self.value(scale)} {self.transfer}"
        return f"load scale {self.value(scale)}"

    def span_words(self, low: float, high: float) -> str:
        """Such as "load scales 0.8 to 1.2", or "transfers of -100 to 300 MW from area 1 to area 2"."""
        if low == high:
            return self.scale_words(low)
        if self.transfer:
            return f"transfers of {_megawatts(self.transfer.mw(low))} to {self.value(high)} {self.transfer}"
        return f"load scales {low:g} to {high:g}"

    @property
    def qualifier(self) -> str:
        """What a claim adds to those words, with a space in front: " at 2 buses with dispatch"."""
        if self.transfer:
            return ""
        words = ""
        if self.buses:
            words += f" at {len(self.buses)} {'bus' if len(self.buses) == 1 else 'buses'}"
        return words + " with dispatch" if self.dispatch else words


def _megawatts(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"
