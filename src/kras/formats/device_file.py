"""The file of one device with no grid, and certificates from given matrices."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from kras.certificate.model import Certificate
from kras.files import PathLike
from kras.formats.certificate_file import read_matrices
from kras.formats.single_device import study_from_table
from kras.formats.study_file import StudySource, load_study, read_toml
from kras.inequality.port import Port
from kras.system.study import Study
from kras.tables import Table


def given_certificate(
    study: StudySource, matrices: Mapping[str, Mapping[str, ArrayLike]], epsilon: float = 0.0
) -> Certificate:
    """Returns an unchecked certificate of `study`, to sweep or to plot.

    `matrices` maps a subsystem's name to its "P" and its "X". `epsilon` is the ε of the local inequality.
    """
    study = load_study(study)
    read = {}
    for name, pair in matrices.items():
        read[name] = read_matrices(
            Table(pair, f"the matrices of {name}"), study.subsystem(name).structure.states, Port()
        )
    return Certificate(study, float(epsilon), (), read)


def read_device_file(path: PathLike) -> tuple[Study, Certificate | None]:
    """The device's study, and its certificate where the file gives the matrices."""
    entries, places = read_toml(path)
    table = Table(entries, places.top)
    table.allow_only(("frequency", "swing", "device", "point", "line", "matrices"))
    study = study_from_table(table)
    if "matrices" not in table:
        return study, None
    given = table.table("matrices")
    device = study.subsystems[0]
    given.allow_only(("P", "X", "epsilon"))
    matrices = {device.name: read_matrices(given, device.structure.states, Port())}
    return study, Certificate(study, given.number("epsilon", 0.0, "not negative"), (), matrices)
