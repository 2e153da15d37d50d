"""What a subsystem's X acts on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Port:
    """(u, y), then a following frame's speed if the subsystem turns with it, then all that through each
    filter.
    """

    filters: int = 0
    framed: bool = False

    @property
    def inputs(self) -> int:
        return 2 + self.framed

    @property
    def entries(self) -> int:
        return self.inputs + 2

    @property
    def filter_states(self) -> int:
        return self.entries * self.filters

    @property
    def size(self) -> int:
        """The rows of X."""
        return self.entries + self.filter_states

    @property
    def unknowns(self) -> int:
        """The free entries of X."""
        return self.size * (self.size + 1) // 2
