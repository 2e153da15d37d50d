"""A user's own model of one record of a dyr file."""

import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kras.devices.base import Device
from kras.devices.structure import ModelStructure, quick_jit, split
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import PART_KINDS, Part, Signals, all_parts, number, user_parts
from kras.devices.units.tape import Mode
from kras.errors import InputError, quoted, suggest

# The kinds of part that a user may add, each with the method that its function becomes.
_METHODS = {
    "exciter": "field_voltage",
    "governor": "torque",
    "stabiliser": "output",
    "compensator": "voltage",
    "electrical": "commands",
    "plant": "references",
}
_HINT = (
    "Test parameters with blocks.holds, and use the blocks or kras.devices.units.arithmetic in place of "
    "if, abs, math and NumPy."
)
_checked: set[ModelStructure] = set()


def register_dyr_model(
    name: str, part: str, draw: Callable[..., Any], parameters: Sequence[str] | Mapping[str, str]
) -> None:
    """Makes `name` a model that dyr files and studies may use, also as a user-written one (USRMDL).

    `part` is "exciter", "governor", "stabiliser" or "compensator" for a unit, and "electrical" or "plant"
    for a plant. `parameters` names the record's values in order; a mapping also gives what each means.
    `draw(blocks, signals, p)` draws the block diagram with the methods of `blocks`, and returns its output.
    `p` has the parameters as attributes. An "electrical" control's function also takes the references for
    active and reactive power.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{2,31}", name, re.ASCII):
        raise InputError(f"a dyr model's name has 3 to 32 letters, digits or underscores, not {quoted(name)}")
    name = name.upper()
    if name in all_parts() and name not in user_parts:
        raise InputError(f"kras has a model named {name} already; choose another name")
    if not isinstance(part, str) or part not in _METHODS:
        raise InputError(f"{name}: unknown part {quoted(part)}; {suggest(str(part), _METHODS)}")
    if not callable(draw):
        raise InputError(f"{name}: 'draw' must be a function of (blocks, signals, p)")
    kind = PART_KINDS[part]
    meanings = _meanings(name, kind, parameters)

    def method(self: Part, blocks: Diagram, signals: Signals, *references: Any) -> Any:
        try:
            output = draw(blocks, signals, self, *references)
        except InputError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"the model {name} fails: {type(error).__name__}: {cause}. {_HINT}") from error
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if output is None or is_pair != (part in ("electrical", "plant")):
            wanted = "two signals" if part in ("electrical", "plant") else "one signal"
            raise InputError(f"the model {name} must return {wanted}")
        return output

    members = {
        "model": name,
        "source": "its user",
        "__module__": __name__,
        "__annotations__": dict.fromkeys(meanings, float),
        _METHODS[part]: method,
        **{key: number(meaning) for key, meaning in meanings.items()},
    }
    user_parts[name] = type(kind)(name, (kind,), members)  # type: ignore[misc]


def check_own_parts(device: Device, voltage: complex) -> None:
    """Refuses a device at rest if a user's part of it has derivatives that kras would get wrong.

    Diagrams are differentiated by complex steps, which `abs` defeats in silence. So JAX must agree.
    """
    own = [part.model for part in getattr(device, "parts", {}).values() if part.model in user_parts]
    if not own:
        return
    whole, state = device.for_simulation()
    structure, parameters = split(whole.replace(mode=Mode.OPEN))
    if structure in _checked:
        return
    point = np.append(np.asarray(state), [voltage.real, voltage.imag])
    point += 1e-3 * np.random.default_rng(0).uniform(0.5, 1, len(point))
    by_steps = structure.linearise(parameters[None], point[None]).jacobians[0]
    by_jax = quick_jit(structure.expand)(parameters, point)[1]
    if not np.allclose(by_steps, by_jax, rtol=1e-7, atol=1e-9):
        raise InputError(f"the model {' or '.join(own)} cannot be differentiated as it is written. {_HINT}")
    _checked.add(structure)


def _meanings(name: str, kind: type[Part], parameters: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    if isinstance(parameters, str) or not isinstance(parameters, Sequence | Mapping):
        raise InputError(f"{name}: 'parameters' must be a list of names, or a mapping to their meanings")
    meanings: dict[str, str] = {}
    for key in parameters:
        is_name = isinstance(key, str) and key.isidentifier() and not keyword.iskeyword(key)
        if not is_name or key.startswith("_") or key == "model" or key in meanings or hasattr(kind, key):
            raise InputError(f"{name}: {quoted(key)} cannot name a parameter, or stands there twice")
        meaning = parameters[key] if isinstance(parameters, Mapping) else ""
        meanings[key] = " ".join(str(meaning).split())
    return meanings
