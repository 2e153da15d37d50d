"""What has been released stays. `data/released.json` only ever grows."""

import dataclasses
import inspect
import json
import typing

import pytest
import typer.main

import kras
from kras.certificate.model import Evidence
from kras.cli.main import app
from kras.search.outages import Outage
from kras.system.multistart import Equilibrium
from support import DATA, STUDIES

RELEASED = json.loads((DATA / "released.json").read_text())


def test_every_name_keeps_its_arguments_in_their_order():
    for name, released in RELEASED["arguments"].items():
        now = list(inspect.signature(getattr(kras, name)).parameters) if released else []
        positional = [argument for argument in released or () if argument[0] != "*"]
        assert name in kras.__all__ and now[: len(positional)] == positional
        assert {argument.lstrip("*") for argument in released or ()} <= set(now)


def test_every_argument_keeps_its_default():
    for name, released in RELEASED["defaults"].items():
        now = inspect.signature(getattr(kras, name)).parameters
        assert {argument: now[argument].default for argument in released} == released, name


def test_every_result_keeps_its_attributes():
    public = [getattr(kras, name) for name in kras.__all__]
    returned = [item.__annotations__.get("return") for item in public if inspect.isfunction(item)]
    classes = {
        item.__name__: item
        for item in (*public, *returned, Evidence, Equilibrium, Outage)
        if dataclasses.is_dataclass(item)
    }
    for name, released in RELEASED["attributes"].items():
        assert set(released) <= {*dir(classes[name]), *typing.get_type_hints(classes[name])}, name


def test_every_command_keeps_its_flags():
    commands = typer.main.get_command(app).commands
    for name, released in RELEASED["flags"].items():
        now = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(released) <= now, name


def key_paths(value, prefix=""):
    """The keys of what a list or a key holds follow a dot."""
    if isinstance(value, list) and value:
        yield from key_paths(value[0], prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from key_paths(item, f"{prefix}{key}.")


def test_every_command_keeps_its_json_keys(command, tmp_path):
    (tmp_path / "c.csv").write_text("5\n1\n")
    for line, released in RELEASED["keys"].items():
        words = [STUDIES / "ieee9.m" if word == "NETWORK" else word for word in line.split()]
        assert set(released) <= set(key_paths(command(*words, "--json").json)), line


def test_every_public_function_explains_each_argument():
    for name in kras.__all__:
        item = getattr(kras, name)
        assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
        if inspect.isfunction(item):
            assert [
                argument
                for argument in inspect.signature(item).parameters
                if f"`{argument}" not in item.__doc__
            ] == [], name


@pytest.mark.parametrize(
    "call",
    [
        lambda: kras.check(3),
        lambda: kras.certify(None),
        lambda: kras.certify("ieee9", loads=1.2),
        lambda: kras.sweep("SG", 10),
        lambda: kras.load_range(kras.load_study("ieee9")),
        lambda: kras.plot_eigenvalues("ieee9"),
        lambda: kras.simulate("ieee9", 1, ["trip"]),
    ],
)
def test_a_wrong_type_gets_a_message(call):
    with pytest.raises(kras.InputError):
        call()
