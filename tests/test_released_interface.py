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
from kras.system.multistart import Equilibrium
from support import DATA, STUDIES

RELEASED = json.loads((DATA / "released.json").read_text())


def test_every_name_keeps_its_arguments_in_their_order():
    for name, released in RELEASED["arguments"].items():
        now = list(inspect.signature(getattr(kras, name)).parameters) if released else []
        positional = [argument for argument in released or () if argument[0] != "*"]
        assert name in kras.__all__ and now[: len(positional)] == positional
        assert {argument.lstrip("*") for argument in released or ()} <= set(now)


def test_every_result_keeps_its_attributes():
    public = [getattr(kras, name) for name in kras.__all__]
    returned = [item.__annotations__.get("return") for item in public if inspect.isfunction(item)]
    classes = {
        item.__name__: item
        for item in (*public, *returned, Evidence, Equilibrium)
        if dataclasses.is_dataclass(item)
    }
    for name, released in RELEASED["attributes"].items():
        assert set(released) <= {*dir(classes[name]), *typing.get_type_hints(classes[name])}, name


def test_every_command_keeps_its_flags():
    commands = typer.main.get_command(app).commands
    for name, released in RELEASED["flags"].items():
        assert set(released) <= {flag for option in commands[name].params for flag in option.opts}


def test_every_command_keeps_its_json_keys(command, tmp_path):
    (tmp_path / "c.csv").write_text("5\n1\n")
    for line, released in RELEASED["keys"].items():
        words = [STUDIES / "ieee9.m" if word == "NETWORK" else word for word in line.split()]
        assert set(released) <= set(command(*words, "--json").json), line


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
