"""The kinds of part, and how a part declares its parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self

from kras.devices.base import Parameters, parameter
from kras.devices.catalogue import models_in
from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.signals import Signals as Signals  # noqa: PLC0414
from kras.devices.units.stator import Stator
from kras.devices.units.terminal import Terminal
from kras.tables import REQUIRED, Sign, Table

PSSE_LIBRARY = "PSS/E Model Library"
WECC_GUIDE = "WECC second-generation renewable models"


def seconds(meaning: str, sign: Sign = "not negative", default: Any = REQUIRED) -> Any:
    """A time constant."""
    return parameter(sign, default, meaning=f"{meaning}, s")


def number(meaning: str, sign: Sign = "any", default: Any = REQUIRED) -> Any:
    """In per unit on the unit's base, unless `meaning` names another unit."""
    return parameter(sign, default, meaning=meaning)


def choice(meaning: str, among: Sequence[int] = (0, 1), default: Any = REQUIRED) -> Any:
    """A flag or a code."""
    return parameter(default=default, meaning=meaning, among=among)


def unused(why: str) -> Any:
    """A field of the dyr record that has no effect on small signals."""
    return parameter(default=0.0, meaning=f"not used: {why}", unused=True)


def elsewhere(what: str, use: str = "measurement") -> Any:
    """A field that names another place in the grid. A unit sees only its own terminal, so it must be 0."""
    return parameter(default=0.0, meaning=what, elsewhere=use)


def from_network(meaning: str, sign: Sign, default: Any = REQUIRED) -> Any:
    """The resistance `ra` or a reactance: the generator's record in the network file has it."""
    return parameter(sign, default, meaning=f"{meaning}, from the network file", from_network=True)


class Part(Parameters):
    """One record of a dyr file, with its block diagram."""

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

    @classmethod
    def fitted(cls, values: list[str]) -> tuple[list[str], str]:
        """A record in another form that some files use, put into the usual one, and a note on that."""
        return values, ""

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

    def draw(self, blocks: Diagram, stator: Stator, field_voltage: Callable[[Signal], Signal]) -> None:
        """It connects the `stator`, and then `field_voltage` takes the field current."""
        raise NotImplementedError


class Exciter(Part):
    """An excitation system with its voltage regulator."""

    folder = "exciters"

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Governor(Part):
    """A turbine with its governor. The swing equation takes its output as a power or as a torque."""

    folder = "governors"

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Stabiliser(Part):
    """Its output adds to the exciter's voltage error."""

    folder = "stabilisers"

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Compensator(Part):
    """It moves the point whose voltage the exciter holds."""

    folder = "compensators"

    def voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        raise NotImplementedError


class Controls(Protocol):
    """A plant's other parts, as its converter sees them."""

    def references(self, blocks: Diagram, signals: Signals) -> Pair:
        """For active power, and for reactive power or voltage."""

    def commands(self, blocks: Diagram, signals: Signals) -> Pair:
        """The active and the reactive current that are wanted."""


class Converter(Part):
    """What a plant shows the grid."""

    folder = "converters"
    obeys: ClassVar[tuple[str, ...]] = ()  # the plant's other parts that can act on it

    def draw(self, blocks: Diagram, terminal: Terminal, controls: Controls) -> None:
        raise NotImplementedError


class ElectricalControl(Part):
    """It turns a plant's references into the converter's currents."""

    folder = "converters"

    def commands(self, blocks: Diagram, signals: Signals, active: Signal, reactive: Signal) -> Pair:
        """The active and the reactive current, for these references."""
        raise NotImplementedError


class PlantControl(Part):
    """The slow controller of a whole plant."""

    folder = "converters"

    def references(self, blocks: Diagram, signals: Signals) -> Pair:
        """For active power, and for reactive power or voltage."""
        raise NotImplementedError


class DriveTrain(Part):
    """A wind turbine's rotor, shaft and generator."""

    folder = "wind"


class Aerodynamics(Part):
    """What the pitch of a wind turbine's blades does to its power."""

    folder = "wind"


class PitchControl(Part):
    """It turns a wind turbine's blades."""

    folder = "wind"


class TorqueControl(Part):
    """It gives a wind turbine's electrical control its power reference."""

    folder = "wind"


class ShuntControl(Part):
    """The regulator of a static var compensator."""

    folder = "shunts"

    def susceptance(self, blocks: Diagram, signals: Signals) -> Signal:
        """Positive for a capacitor."""
        raise NotImplementedError


class Motor(Part):
    """An induction machine with its mechanical load."""

    folder = "motors"


UNIT_PARTS: dict[str, type[Part]] = {
    "machine": Machine,
    "exciter": Exciter,
    "governor": Governor,
    "stabiliser": Stabiliser,
    "compensator": Compensator,
}
PLANT_PARTS: dict[str, type[Part]] = {
    "converter": Converter,
    "electrical": ElectricalControl,
    "plant": PlantControl,
    "drive_train": DriveTrain,
    "aerodynamics": Aerodynamics,
    "pitch": PitchControl,
    "torque": TorqueControl,
}
SVC_PARTS: dict[str, type[Part]] = {"regulator": ShuntControl}
MOTOR_PARTS: dict[str, type[Part]] = {"motor": Motor}
PART_KINDS = UNIT_PARTS | PLANT_PARTS | SVC_PARTS | MOTOR_PARTS

user_parts: dict[str, type[Part]] = {}


def part_models(kind: type[Part]) -> dict[str, type[Part]]:
    """The models of one kind by their names, a user's own among them."""
    own = {name: model for name, model in user_parts.items() if issubclass(model, kind)}
    return models_in(f"kras.devices.units.{kind.folder}", kind) | own


def all_parts() -> dict[str, tuple[str, type[Part]]]:
    """By a model's name: its key in a study's device, and its class."""
    return {
        name: (key, model) for key, kind in PART_KINDS.items() for name, model in part_models(kind).items()
    }
