"""Network files. A reader refuses what it does not understand: a silent misread certifies the wrong grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kras.errors import InputError
from kras.files import PathLike, read_text
from kras.grid.network import Network


def read_network(source: PathLike | Mapping[str, Any]) -> Network:
    """A MATPOWER `.m` or `.mat` file, a PSS/E `.raw` file, or a PYPOWER case dictionary."""
    from kras.grid.readers import matpower, psse

    if isinstance(source, Mapping):
        return matpower.from_case(source, "the case dictionary")
    name, extension = str(source), Path(source).suffix.lower()
    if extension == ".m":
        return matpower.from_script(read_text(source), name)
    if extension == ".mat":
        return matpower.from_mat_file(source)
    if extension == ".raw":
        return psse.from_raw(read_text(source), name)
    raise InputError(f"{name}: a network file must end in .m or .mat (MATPOWER) or in .raw (PSS/E)")
