"""Finds the models by looking through a folder, so that a new model is one new file."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import TypeVar

from kras.devices.base import Base, Device, Parameters
from kras.errors import quoted, suggest
from kras.tables import Table

Model = TypeVar("Model", bound=Parameters)
user_models: dict[str, Callable[[Table, Base], Device]] = {}


@functools.cache
def models_in(package: str, kind: type[Model]) -> dict[str, type[Model]]:
    """The classes of this kind in the package that name a `model`, by that name."""
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        for value in vars(importlib.import_module(f"{package}.{entry.name}")).values():
            if isinstance(value, type) and issubclass(value, kind) and "model" in vars(value):
                found[value.model] = value
    return dict(sorted(found.items()))


def shipped_models() -> dict[str, type[Device]]:
    """The devices that come with kras, by their `model`."""
    return models_in("kras.devices", Device) | models_in("kras.devices.units", Device)


def build_device(table: Table, base: Base) -> Device:
    """The device that `model` names, with the table's other keys as its parameters."""
    builders = {name: model.from_table for name, model in shipped_models().items()} | user_models
    name = table.text("model")
    if name not in builders:
        hint = "(a model of your own needs --models)"
        table.fail("model", f"unknown model {quoted(name)} {hint}; {suggest(name, builders)}")
    return builders[name](table.without("model"), base)
