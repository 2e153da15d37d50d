"""Network files. A reader refuses what it does not understand: a silent misread certifies the wrong grid."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeGuard

from kras.errors import InputError, quoted
from kras.files import PathLike, read_text, refuse_other_formats
from kras.grid.flow import PowerFlow, solve_flow
from kras.grid.network import Network
from kras.grid.operating_point import QLimits, at_operating_point
from kras.text_encoding import reading_as

NetworkSource = PathLike | Mapping[str, Any]
NETWORK_ENDINGS = (".m", ".mat", ".raw", ".rawx", ".json")


def is_network_file(source: object) -> TypeGuard[PathLike]:
    """By its ending alone."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in NETWORK_ENDINGS


def power_flow(network: NetworkSource, *, q_limits: QLimits = None, encoding: str | None = None) -> PowerFlow:
    """Solves a network's power flow, and returns each bus's voltage, generation and load, with notes.

    `network` is a MATPOWER, PSS/E or pandapower file, a PYPOWER case dictionary or a pandapower network.
    `q_limits` is "on" or "off"; by default on for PSS/E, and off otherwise. `encoding` names the code page
    of a file that is not Unicode.
    """
    with reading_as(encoding):
        return solve_flow(at_operating_point(read_network(network), q_limits))


def read_network(source: NetworkSource) -> Network:
    """As the file has it, before any power flow."""
    from kras.grid.readers import matpower, pandapower_net, psse, psse_json, psse_sections

    if type(source).__name__ == "pandapowerNet":
        return pandapower_net.from_net(source, "the pandapower network")
    if isinstance(source, Mapping):
        return matpower.from_case(source, "the case dictionary")
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"a network is a file's name, a case dictionary or a pandapower network, not {quoted(source)}"
        )
    name = str(source)
    refuse_other_formats(source)
    match Path(source).suffix.lower():
        case ".m":
            return matpower.from_script(read_text(source, names_matter=False), name)
        case ".mat":
            return matpower.from_mat_file(source)
        case ".raw":
            return psse.build_network(psse_sections.read_raw(read_text(source, names_matter=False), name))
        case ".rawx":
            return psse.build_network(psse_json.read_rawx(source))
        case ".json":
            return pandapower_net.from_json(source)
    raise InputError(
        f"{name}: a network file must end in .m or .mat (MATPOWER), .raw or .rawx (PSS/E), "
        "or .json (pandapower)"
    )
