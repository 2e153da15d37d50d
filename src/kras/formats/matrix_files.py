"""A vendor's matrices in a .npz or .mat file, or as a state-space object, and a device's own as such a file.

They are read into the device's keys, so a certificate holds the numbers and names no file.
"""

import io
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kras import limits
from kras.devices.matrices import POINT_KEYS, MatrixDevice
from kras.errors import InputError, some
from kras.files import PathLike, read_bytes, replacing
from kras.tables import Table

MATRICES = ("A", "B", "C", "D")
_SOURCE_KEYS = (*POINT_KEYS, "file", "system")


def with_matrices_read(devices: Any, folder: Path, place: Callable[[int, str], str]) -> Any:
    """A study's list of devices, with every `file` and `system` replaced by its numbers.

    `place(k, key)` says where a key of the k-th device stands.
    """
    if not isinstance(devices, list | tuple):
        return devices
    return [
        _read_in(Table(one, lambda key, k=k: place(k, key)), folder)  # type: ignore[misc]
        if isinstance(one, Mapping) and one.get("model") == MatrixDevice.model
        else one
        for k, one in enumerate(devices)
    ]


def _read_in(device: Table, folder: Path) -> dict[str, Any]:
    """What stands beside `points` holds for each of them."""
    common = {key: device.entries[key] for key in _SOURCE_KEYS if key in device}
    points = []
    for item in device.list("points", [{}]):
        own = Table(item, device.place("points"))
        own.allow_only(_SOURCE_KEYS)
        points += _points(Table({**common, **own.entries}, device.place), folder)
    return {**device.without(*_SOURCE_KEYS).entries, "points": points}


def _points(table: Table, folder: Path) -> list[dict[str, Any]]:
    given = dict(table.without("file", "system").entries)
    found: dict[str, Any] = {}
    if "file" in table:
        try:
            found = _read_file(folder / table.text("file").replace("\\", "/"))
        except InputError as error:
            table.fail("file", str(error))
    if "system" in table:
        system = table.get("system")
        if found or not all(hasattr(system, key) for key in MATRICES):
            table.fail("system", "'system' is a StateSpace of python-control or SciPy, in place of a 'file'")
        if getattr(system, "dt", None):
            table.fail("system", "the system is in discrete time, and kras needs one in continuous time")
        found = {key: np.asarray(getattr(system, key)) for key in MATRICES}
    if twice := [key for key in found if key in given]:
        table.fail(twice[0], f"{some(twice)} stands both here and in the vendor's data")
    if missing := [key for key in POINT_KEYS if key not in found | given and key != "angle"]:
        table.fail(
            "", f"it has no {some(missing)}. It needs A, B, C and D, and the P, Q and V where they hold"
        )
    count = max((len(value) for key, value in found.items() if value.ndim == _stacked(key)), default=1)
    for key, value in found.items():
        if value.dtype.kind not in "iuf":
            table.fail("file", f"{key} must hold real numbers")
        if value.ndim == _stacked(key) and len(value) not in (1, count):
            table.fail("file", f"{key} is for {len(value)} operating points, and others are for {count}")
    plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in given.items()}
    return [
        plain
        | {
            key: (value[k % len(value)] if value.ndim == _stacked(key) else value).tolist()
            for key, value in found.items()
        }
        for k in range(count)
    ]


def _stacked(key: str) -> int:
    """The axes that an array has when it holds several operating points."""
    return 3 if key in MATRICES else 1


def _read_file(path: Path) -> dict[str, np.ndarray]:
    """With the operating points along the first axis. MATLAB has them along the last."""
    ending = _checked_ending(path)
    data = io.BytesIO(read_bytes(path, limits.STUDY_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays = _from_npz(data) if ending == ".npz" else _from_mat(data)
    except NotImplementedError:
        raise InputError(f"{path}: it is a MATLAB 7.3 file. Save it with -v7.") from None
    except OverflowError:
        raise InputError(
            f"{path}: its arrays are larger than the limit of {limits.STUDY_BYTES >> 20} MB"
        ) from None
    except Exception:  # a damaged file makes these readers raise nearly anything
        raise InputError(f"{path}: it is not a {ending} file of plain arrays, or it is damaged") from None
    if "A" not in arrays:
        raise InputError(f"{path}: it has no array A. For a MATLAB system, save [A, B, C, D] = ssdata(sys).")
    return arrays


def _from_npz(data: io.BytesIO) -> dict[str, np.ndarray]:
    if sum(item.file_size for item in zipfile.ZipFile(data).infolist()) > limits.STUDY_BYTES:
        raise OverflowError
    arrays = np.lib.npyio.NpzFile(data, allow_pickle=False)
    return {key: arrays[key] for key in POINT_KEYS if key in arrays}


def _from_mat(data: io.BytesIO) -> dict[str, np.ndarray]:
    from scipy import io as matlab
    from scipy import sparse

    shapes = [shape for name, shape, _ in matlab.whosmat(data) if name in POINT_KEYS]
    if 8 * sum(map(np.prod, shapes)) > limits.STUDY_BYTES:
        raise OverflowError
    arrays = {}
    for key, value in matlab.loadmat(data, variable_names=POINT_KEYS).items():
        if key in POINT_KEYS:
            value = value.toarray() if sparse.issparse(value) else value
            arrays[key] = np.moveaxis(np.atleast_3d(value), 2, 0) if key in MATRICES else value.ravel()
    return arrays


def _checked_ending(path: PathLike) -> str:
    if (ending := Path(path).suffix.lower()) not in (".npz", ".mat"):
        raise InputError(f"{path}: a file of matrices must end in .npz or .mat")
    return ending


def write_matrices(path: PathLike, points: list[dict[str, Any]]) -> None:
    """Writes the `points` of a device's keys as a file that its key `file` can name."""
    from scipy.io import savemat

    ending = _checked_ending(path)
    arrays: dict[str, Any] = {key: np.array([point[key] for point in points]) for key in POINT_KEYS}
    with replacing(path) as draft, draft.open("wb") as file:
        if ending == ".npz":
            np.savez(file, **arrays)
        else:
            savemat(file, {key: np.moveaxis(value, 0, -1) for key, value in arrays.items()})
