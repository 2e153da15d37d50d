"""The kinds of part, the signals between them, and how a part declares its parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from kras.devices.base import Coordinate, Parameters, parameter
from kras.devices.catalogue import models_in
from kras.devices.units.arithmetic import Pair, Signal, magnitude, turned
from kras.devices.units.diagram import Diagram
from kras.tables import REQUIRED, Sign, Table

PSSE_LIBRARY = "PSS/E Model Library"
WECC_GUIDE = "WECC second-generation renewable models"
_FREQUENCY_LAG = 0.02  # s, of the measurement of a bus's frequency


def seconds(meaning: str, sign: Sign = "not negative", default: Any = REQUIRED) -> Any:
    return parameter(sign, default, meaning=f"{meaning}, s")


def number(meaning: str, sign: Sign = "any", default: Any = REQUIRED) -> Any:
    """In per unit on the unit's base, unless `meaning` names another unit."""
    return parameter(sign, default, meaning=meaning)


def choice(meaning: str, among: Sequence[int] = (0, 1)) -> Any:
    return parameter(meaning=meaning, among=among)


def unused(why: str) -> Any:
    """A field of the dyr record that has no effect on small signals."""
    return parameter(default=0.0, meaning=f"not used: {why}", unused=True)


def elsewhere(what: str, use: str = "measurement") -> Any:
    """A field that names another place in the grid. A unit sees only its own terminal, so it must be 0."""
    return parameter(default=0.0, meaning=what, elsewhere=use)


def from_network(meaning: str, sign: Sign, default: Any = REQUIRED) -> Any:
    """It stands in the generator's record of the network file, and not in the dyr file."""
    return parameter(sign, default, meaning=f"{meaning}, from the network file", from_network=True)


@dataclass
class Signals:
    """What the parts of a unit can measure, on its own base. Phasors are pairs in any one frame."""

    voltage: Pair
    current: Pair
    nominal_speed: Signal  # rad/s
    mva: Signal
    power_at_rest: Signal  # only a guess, for the survey
    speed_deviation: Signal = 0.0
    field_current: Signal = 0.0
    mechanical_power: Signal = 0.0
    stabiliser: Signal = 0.0

    def __post_init__(self) -> None:
        self.terminal_voltage = magnitude(*self.voltage)
        self.active_power = self.voltage[0] * self.current[0] + self.voltage[1] * self.current[1]
        self.reactive_power = self.voltage[1] * self.current[0] - self.voltage[0] * self.current[1]
        self.frame_angle: Signal = 0.0  # of the phasors' frame, in the network's
        self.angle_at_rest = 0.0
        self._frequency: Signal = None

    def bus_frequency(self, blocks: Diagram) -> Signal:
        """Its deviation, from an angle that follows the terminal's with a short lag."""
        if self._frequency is None:
            angle = blocks.state(Coordinate("bus_angle", "rad", "periodic angle"), self.angle_at_rest)
            speed = (
                turned(self.frame_angle - angle.value, self.voltage)[1]
                / self.terminal_voltage
                / _FREQUENCY_LAG
            )
            angle.integrate(speed)
            blocks.remark(f"The bus frequency is measured with a lag of {_FREQUENCY_LAG:g} s")
            self._frequency = speed / self.nominal_speed
        return self._frequency


class Part(Parameters):
    # Equinox would wrap each method call in a new module, which takes most of a diagram's time.
    __getattribute__ = object.__getattribute__

    folder: ClassVar[str]
    source: ClassVar[str] = PSSE_LIBRARY  # where its block diagram is published
    compared_with: ClassVar[str] = ""  # the outside results that the tests hold it to
    released_order: ClassVar[tuple[str, ...]] = ()  # of its states in saved certificates, if not as declared

    @classmethod
    def from_table(cls, table: Table) -> Self:
        values = cls.read(table)
        for field in cls.declared():
            value = values[field.name]
            if value not in field.metadata.get("among", [value]):
                table.fail(
                    field.name,
                    f"'{field.name}' must be one of {', '.join(map(str, field.metadata['among']))}",
                )
            if value and field.metadata.get("elsewhere"):
                table.fail(
                    field.name,
                    (
                        f"'{field.name}' names {field.metadata['meaning']}, "
                        "and a unit sees only its own terminal"
                    ),
                )
        return cls(**values).prepared(table)

    @classmethod
    def record(cls) -> list[dataclasses.Field]:
        """The fields of its dyr record, in order."""
        return [field for field in cls.declared() if not field.metadata.get("from_network")]

    def prepared(self, table: Table) -> Self:
        """Checked, and with whatever follows from its parameters filled in."""
        return self

    @property
    def remarks(self) -> tuple[str, ...]:
        """What the study's notes say of its data, beside what its blocks remark."""
        return ()

    def tuned(self, setpoints: dict[str, float]) -> Self:
        """With the parameters fixed that its data leave to the first power flow."""
        return self


class Machine(Part):
    """Its axes are those of PSS/E: the q axis lies at the rotor's angle, and d lags it."""

    folder = "machines"

    def draw(
        self, blocks: Diagram, stator: Callable[..., Pair], field_voltage: Callable[[Signal], Signal]
    ) -> None:
        """`stator(ed, eq, reactance)` gives id and iq, and then `field_voltage` takes the field current."""
        raise NotImplementedError


class Exciter(Part):
    folder = "exciters"

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Governor(Part):
    folder = "governors"

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Stabiliser(Part):
    folder = "stabilisers"

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Converter(Part):
    folder = "converters"

    def draw(self, blocks: Diagram, voltage: Signal, commands: Callable[[Signal, Signal], Pair]) -> None:
        """`commands` takes the active and the reactive current that flow, and gives those that are wanted."""
        raise NotImplementedError


class ElectricalControl(Part):
    folder = "converters"

    def commands(self, blocks: Diagram, signals: Signals, active: Signal, reactive: Signal) -> Pair:
        """The active and the reactive current, for these references."""
        raise NotImplementedError


class PlantControl(Part):
    folder = "converters"

    def references(self, blocks: Diagram, signals: Signals) -> Pair:
        """For active power, and for reactive power or voltage."""
        raise NotImplementedError


UNIT_PARTS: dict[str, type[Part]] = {
    "machine": Machine,
    "exciter": Exciter,
    "governor": Governor,
    "stabiliser": Stabiliser,
}
PLANT_PARTS: dict[str, type[Part]] = {
    "converter": Converter,
    "electrical": ElectricalControl,
    "plant": PlantControl,
}


def part_models(kind: type[Part]) -> dict[str, type[Part]]:
    return models_in(f"kras.devices.units.{kind.folder}", kind)


def all_parts() -> dict[str, tuple[str, type[Part]]]:
    """By a model's name: its key in a study's device, and its class."""
    kinds = UNIT_PARTS | PLANT_PARTS
    return {name: (key, model) for key, kind in kinds.items() for name, model in part_models(kind).items()}
