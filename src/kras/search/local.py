"""The local problem by itself: one device, with matrices to find or with given ones."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from kras.certificate.file import read_matrices
from kras.certificate.model import Certificate
from kras.files import PathLike
from kras.system.single_device import study_from_table
from kras.system.study import Study
from kras.system.study_file import read_toml
from kras.tables import Table


def given_certificate(
    study: Study, matrices: Mapping[str, Mapping[str, ArrayLike]], epsilon: float = 0.0
) -> Certificate:
    """An unchecked certificate with a "P" and an "X" for each named subsystem, to sweep or to plot."""
    read = {}
    for name, pair in matrices.items():
        read[name] = read_matrices(
            Table(pair, f"the matrices of {name}"), study.subsystem(name).kind.states, 0
        )
    return Certificate(study, float(epsilon), (), read)


def read_device_file(path: PathLike) -> tuple[Study, Certificate | None]:
    """The device's study, and its certificate where the file gives the matrices."""
    entries, places = read_toml(path)
    table = Table(entries, places.top)
    table.allow_only(("frequency", "device", "point", "line", "matrices"))
    study = study_from_table(table)
    if "matrices" not in table:
        return study, None
    given, device = table.table("matrices"), study.subsystems[0]
    given.allow_only(("P", "X", "epsilon"))
    matrices = {device.name: read_matrices(given, device.kind.states, 0)}
    return study, Certificate(study, given.number("epsilon", 0.0, "not negative"), (), matrices)
