"""The table of modes."""

import dataclasses
import numbers
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kras.analysis.sensitivity import Sensitivity, sensitive_devices, sensitivities
from kras.api.answers import loaded_state
from kras.errors import InputError, quoted, some
from kras.files import PathLike, write_csv
from kras.formats.study_file import StudySource, load_study
from kras.formats.template import init_study
from kras.grid.readers import is_network_file
from kras.system.modes import Mode, modes_of
from kras.system.remarks import remarks_on
from kras.system.spectrum import Spectrum, worst_side
from kras.system.study import Case, Study
from kras.tabular import Tabular

_MOST_STATES_FOR_ALL, _OTHERWISE = 1000, 50
_NAMED = 5  # devices and states in a row of the table


@dataclass(frozen=True)
class ModeTable(Tabular):
    """The `modes` of a study at one `case` of load, least damped first, and its whole `spectrum`.

    The `sensitivities` are those of the mode `chosen`, to the parameters of the devices `varied`.
    `remarks` say what is unusual in the steady state.
    """

    modes: tuple[Mode, ...]
    spectrum: Spectrum = field(repr=False)
    study: Study = field(repr=False)
    case: Case = field(repr=False)
    states: int
    chosen: Mode | None = field(repr=False)
    remarks: tuple[str, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = field(default=(), repr=False)
    varied: tuple[str, ...] = field(default=(), repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        """A row for each mode."""
        header = ["real (1/s)", "imaginary (rad/s)", "frequency (Hz)", "damping ratio", "times", "kind"]
        rows = [
            (mode.value.real, mode.value.imag, mode.hz, mode.damping, mode.count, mode.kind, mode.swing)
            + (shares_text(mode.devices, _NAMED), shares_text(mode.participation, _NAMED))
            for mode in self.modes
        ]
        return [*header, "swing", "devices", "states"], rows

    def save(self, path: PathLike) -> None:
        """Writes the table as a CSV file."""
        write_csv(path, *self.table())


def shares_text(shares: dict[str, float], most: int) -> str:
    """The largest shares, as in "G1 40 %, G2 31 %"."""
    largest = [(name, share) for name, share in shares.items() if share >= 0.005][:most]
    return some((f"{name} {100 * share:.0f} %" for name, share in largest), most)


def modes(
    study: StudySource,
    load: float = 1.0,
    *,
    dispatch: bool | None = False,
    dispatch_limits: bool | str = "on",
    most: int | None = None,
    sensitivity: bool = False,
    mode: int = 1,
    dyr: PathLike | None = None,
    reading: dict[str, Any] | None = None,
) -> ModeTable:
    """Returns the `most` least damped modes of `study`, with their participation factors and shapes.

    By default that is all of them, or 50 above 1,000 states. `load`, `dispatch` and `dispatch_limits` are as
    for `eigenvalues`. With `sensitivity` it also finds how each parameter moves the mode number `mode`.
    `study` may be a network file, with the dynamic data `dyr`; `reading` has more options of `init_study`.
    """
    for name, number in (("the number of modes", 1 if most is None else most), ("a mode's number", mode)):
        if not isinstance(number, numbers.Integral) or number < 1:
            raise InputError(f"{name} is a whole number from 1 up, not {quoted(number)}")
    study = _study_of(study, dyr, reading or {})
    case, point = loaded_state(study, load, dispatch, dispatch_limits)
    model, spectrum = worst_side(study, point)
    states = model.equations.states
    most = most or (states if states <= _MOST_STATES_FOR_ALL else _OTHERWISE)
    found = tuple(modes_of(model, spectrum, max(most, mode)))
    if mode > max(len(found), 1):
        raise InputError(f"{study.name} has no mode number {mode}; its table has {len(found)}")
    chosen = found[mode - 1] if found else None
    remarks = () if load == 1 else tuple(remarks_on(study, point, case.rule if case.rule.dispatch else None))
    table = ModeTable(found, spectrum, study, case, states, chosen, remarks)
    if not (sensitivity and chosen and chosen.value):  # a double zero has no derivative
        return table
    return dataclasses.replace(
        table,
        sensitivities=tuple(sensitivities(study, case, point, model, chosen)),
        varied=tuple(sensitive_devices(study, chosen)),
    )


def _study_of(source: StudySource, dyr: PathLike | None, reading: dict[str, Any]) -> Study:
    if not is_network_file(source):
        if dyr or any(value for key, value in reading.items() if key != "encoding"):
            raise InputError(
                "--dyr and the options for reading it go with a network file, and not with a study"
            )
        return load_study(source, encoding=reading.get("encoding"))
    if not dyr:
        raise InputError(
            f"{source} is not a study. Give its dynamic data with --dyr FILE, "
            f"or make a study of it with: kras init {source} -o study.toml"
        )
    with tempfile.TemporaryDirectory() as scratch:
        return init_study(source, Path(scratch) / f"{Path(source).stem}.toml", dyr=dyr, **reading)
