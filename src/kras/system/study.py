"""A study: devices placed on a network, each at rest at the power flow."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.errors import InputError, quoted, suggest
from kras.grid.flow import PowerFlow
from kras.grid.network import BranchName, Network
from kras.system.equations import Equations
from kras.system.frames import Symmetry, find_symmetry
from kras.system.load_rule import LoadRule as LoadRule
from kras.system.subsystem import Subsystem


@dataclass(frozen=True)
class Case:
    """One loading and at most one outage of a study. The default is its power flow."""

    load: float = 1.0
    rule: LoadRule = LoadRule()
    outage: BranchName | None = None

    def __str__(self) -> str:
        places = [] if self.load == 1 else [f"at {self.rule.scale_words(self.load)}"]
        if self.outage:
            places.append(f"with branch {self.outage} out")
        return " ".join(places) or "at the power flow"


@dataclass(frozen=True, eq=False)
class Study:
    """Devices on a network. `load_study` and `init_study` make one.

    `subsystems` are the devices, then the loads and empty buses. `flow` is the power flow at which they
    rest, and `notes` say what was dropped, assumed or changed. The study of an extracted certificate
    rests at another `case` of the study `base`.
    """

    name: str
    network: Network = field(repr=False)
    flow: PowerFlow = field(repr=False)
    subsystems: tuple[Subsystem, ...] = field(repr=False)
    balance: Subsystem | None = field(repr=False)
    notes: tuple[str, ...]
    entries: dict[str, Any] = field(repr=False)  # the study file, but for its network
    case: Case = field(default=Case(), repr=False)
    base: "Study | None" = field(default=None, repr=False)

    @functools.cached_property
    def by_name(self) -> dict[str, Subsystem]:
        return {subsystem.name: subsystem for subsystem in self.subsystems}

    @functools.cached_property
    def loads(self) -> list[Subsystem]:
        return [subsystem for subsystem in self.subsystems if subsystem.is_load]

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return self.base.symmetry if self.base else find_symmetry(self.network, self.subsystems)

    @functools.cached_property
    def reference_voltages(self) -> np.ndarray:
        """By node, at load scale 1. A frame follows the voltages' change from these."""
        return self.base.reference_voltages if self.base else self.flow.voltage[self.network.first_rows]

    @functools.cached_property
    def equations(self) -> Equations:
        voltages = self.flow.voltage[self.network.first_rows]
        return Equations(self.network, self.subsystems, self.symmetry, voltages, self.reference_voltages)

    def __getstate__(self) -> dict[str, Any]:
        """What was derived stays behind, and with it the compiled functions."""
        return {key: getattr(self, key) for key in self.__dataclass_fields__}

    def subsystem(self, name: str) -> Subsystem:
        """The subsystem of that name."""
        if name not in self.by_name:
            raise InputError(
                f"{self.name} has no subsystem {quoted(name)}; {suggest(str(name), self.by_name)}"
            )
        return self.by_name[name]

    def require_dynamics(self, purpose: str) -> None:
        """Refuses a study with no states. `purpose` is what was to be done with it."""
        if not any(subsystem.structure.states for subsystem in self.subsystems):
            raise InputError(f"{self.name}: no device has states, so there is nothing to {purpose}")
