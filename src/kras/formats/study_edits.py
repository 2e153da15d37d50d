"""Writes a study file with some parameters changed, and with its comments and its layout kept."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from kras import limits
from kras.files import PathLike, read_text_and_note, write_text
from kras.formats.study_file import study_path
from kras.formats.template import path_from
from kras.system.retuning import Parameter, place_of


def write_changed(source: PathLike, output: PathLike, values: Mapping[Parameter, float]) -> None:
    """`source` is a valid study file or a shipped study. The copy finds the same network from its folder."""
    path = study_path(source)
    document: Any = tomlkit.parse(read_text_and_note(path, limits.STUDY_BYTES)[0])
    devices = {str(device["name"]): device for device in document["device"]}
    for parameter, value in values.items():
        table, key = place_of(devices[parameter.device], parameter.name)
        table[key] = value
    network = Path(str(document["network"]).replace("\\", "/"))
    if not network.is_absolute() and path.parent.resolve() != Path(output).parent.resolve():
        document["network"] = path_from(output, path.parent / network)
    write_text(output, tomlkit.dumps(document))
