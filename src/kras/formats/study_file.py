"""Reads a study from its TOML file, or from the same keys in a dictionary."""

import copy
import functools
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kras import limits
from kras.errors import InputError, quoted
from kras.files import PathLike, check_writable, read_text_and_note, write_text
from kras.formats.matrix_files import with_matrices_read
from kras.formats.new_plants import NewPlants
from kras.grid.readers import is_network_file, read_network
from kras.system.placement import STUDY_KEYS, build_study
from kras.system.study import Study
from kras.tables import Table, check_nesting
from kras.text_encoding import reading_as

_SHIPPED = Path(__file__).parent.parent / "studies"
_LONG_KEY = re.compile(rf"^[ \t\[]*+(?:[\w\"'-]++[ \t]*+\.[ \t]*+){{{limits.NESTING}}}", re.MULTILINE)
_DEVICE_HEADER = re.compile(r"\s*\[\[\s*device\s*\]\]")


def shipped_studies() -> list[str]:
    """The names of the studies that come with kras."""
    return sorted((path.stem for path in _SHIPPED.glob("*.toml")), key=lambda name: (len(name), name))


def example_files(folder: PathLike = ".") -> list[Path]:
    """Writes the manual's grid.raw, grid.dyr and hours.csv into `folder`, and returns their paths.

    They are Kundur's two-area system, and two days of its load. A file that differs is never overwritten.
    """
    texts = {Path(folder) / file.name: file.read_text("utf-8") for file in sorted(_SHIPPED.glob("example/*"))}
    for path, text in texts.items():
        check_writable(path)
        if path.exists() and path.read_text("utf-8", "replace") != text:
            raise InputError(f"{path}: this file exists, and is not the example's. Name another folder")
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)


StudySource = Study | PathLike | Mapping[str, Any]


def load_study(source: StudySource, *, encoding: str | None = None) -> Study:
    """Reads a study, solves its power flow, and returns it with every device at rest.

    `source` is a study file, the name of a shipped study, or a dictionary with a study file's keys. In a
    dictionary, `network` may also be a PYPOWER case or a pandapower network. `encoding` names the code page
    of files that are not Unicode.
    """
    if isinstance(source, Study):
        return source
    with reading_as(encoding):
        if isinstance(source, Mapping):
            return _build("study", copy.deepcopy(dict(source)), Places("the study", ""), Path())
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"expected a study, its file or its name, not a {type(source).__name__}")
        path = study_path(source)
        return _build(path.stem, *read_toml(path), path.parent)


def study_path(source: PathLike) -> Path:
    """The file of a study that is given by its path, or by a shipped study's name."""
    path = Path(source)
    if str(source) in shipped_studies() and not path.is_file():
        path = _SHIPPED / f"{source}.toml"
    elif is_network_file(path):
        raise InputError(
            f"{source} is not a study. Make a study of a network with: kras init {source} -o study.toml"
        )
    elif not path.suffix and not path.is_file():
        raise InputError(
            f"{source}: there is no such file; the shipped studies are {', '.join(shipped_studies())}"
        )
    return path


def read_toml(path: PathLike) -> tuple[dict[str, Any], "Places"]:
    """A TOML file's keys, and where they stand in it."""
    text, guessed = read_text_and_note(path, limits.STUDY_BYTES)
    if too_deep := _LONG_KEY.search(text):  # tomllib takes quadratic time over these
        line = text.count("\n", 0, too_deep.start()) + 1
        raise InputError(f"{path}, line {line}: a key is nested more than {limits.NESTING} deep")
    try:
        entries = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested more than {limits.NESTING} deep") from None
    except ValueError as error:
        hint = " Write a path with / or in 'single quotes'." if "\\" in text and "scape" in str(error) else ""
        raise InputError(f"{path}: it is not valid TOML: {error}.{hint}") from None
    check_nesting(entries, str(path))
    return entries, Places(str(path), text, [guessed] if guessed and not repr(entries).isascii() else [])


def _build(name: str, entries: dict[str, Any], places: "Places", folder: Path) -> Study:
    table = Table(entries, places.top)
    table.allow_only(("network", *STUDY_KEYS))
    source = table.get("network")
    q_limits = table.text("q_limits", None, ("on", "off"))
    if not isinstance(source, Mapping | Path):
        source = folder / table.text("network").replace("\\", "/")

    def device_place(number: int, key: str) -> str:
        device = entries["device"][number]
        label = quoted(device["name"]) if isinstance(device, Mapping) and "name" in device else number + 1
        return f"{places.device(number, key)} (device {label})"

    try:
        network = read_network(source)
    except InputError as error:
        table.fail("network", str(error))
    plants = NewPlants(with_matrices_read(table.get("device"), folder, device_place), device_place)
    network = plants.solved(network, q_limits, functools.partial(table.fail, "network"))
    table = Table(entries | {"device": plants.devices}, places.top)
    return build_study(name, table, network, device_place, places.notes)


class Places:
    """tomllib keeps no line numbers, so they are looked up when an error needs one."""

    def __init__(self, file: str, text: str, notes: Sequence[str] = ()) -> None:
        self.file = file
        self.notes = notes  # of how the file was read
        self._lines = text.split("\n")

    def top(self, key: str) -> str:
        return self._place(self._find(key, 0, len(self._lines)))

    def device(self, number: int, key: str) -> str:
        starts = [k for k, line in enumerate(self._lines) if _DEVICE_HEADER.match(line)] + [len(self._lines)]
        if number + 1 >= len(starts):
            return self.file
        return self._place(self._find(key, starts[number], starts[number + 1]) or starts[number] + 1)

    def _find(self, key: str, start: int, stop: int) -> int | None:
        pattern = re.compile(rf"""[\s\[]*+(device\.)?["']?{re.escape(key)}["']?\s*[=.\]]""")
        return next((k + 1 for k in range(start, stop) if key and pattern.match(self._lines[k])), None)

    def _place(self, line: int | None) -> str:
        return f"{self.file}, line {line}" if line else self.file
