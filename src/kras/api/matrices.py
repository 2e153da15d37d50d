"""Gives a device as a vendor would: as matrices at some operating points."""

from typing import Any

import numpy as np

from kras.certificate.claims import ConditionRows, OperatingPoints, OwnEquilibrium
from kras.devices.matrices import MatrixDevice
from kras.errors import InputError, quoted
from kras.files import PathLike
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.formats.matrix_files import write_matrices
from kras.formats.owner_file import LEAK
from kras.formats.study_file import StudySource, load_study
from kras.system.linear_model import leak_of
from kras.system.load_rule import LoadRule
from kras.system.lone_device import turns_with_its_port
from kras.system.stand_ins import PLACE_KEYS
from kras.verify.contracts import terminal_points


def export_matrices(
    study: StudySource,
    device: str,
    output: PathLike | None = None,
    *,
    conditions: ConditionsSource | None = None,
    mw: bool = False,
) -> dict[str, Any]:
    """Returns the keys of a device of the model "matrices" that can stand for the `device` of `study`.

    They hold at the power flow, and with dispatch in each of the `conditions`, which with `mw` hold powers.
    `output` is a .npz or .mat file for the numbers, which the keys then name.
    """
    study = load_study(study)
    subsystem = study.subsystem(device)
    if leak_of(study):
        raise InputError(f"{study.name}: {LEAK}")
    parts = list(OwnEquilibrium().points(study))
    if conditions is not None:
        parts += ConditionRows(as_conditions(conditions, study, mw=mw), LoadRule(True, limits=True)).points(
            study
        )
    operating = OperatingPoints.joined(parts)
    if not operating.found.all():
        raise InputError(f"{study.name}: {operating.why_missing(study, int(np.argmin(operating.found)))}")
    model, *others = study.equations.true_models(subsystem, operating.points)
    side = model.sides[0]
    _, jacobians, valid = side.structure.linearise(side.parameters, side.points)
    if others or model.fault or len(model.sides) > 1 or not valid.all():
        raise InputError(
            f"{study.name}: {quoted(device)} has no one smooth model at all of these operating points, "
            "as it reaches a limit, a dead band's edge or a corner"
        )
    base = study.network.base_mva
    size, port = float(subsystem.device.rating or 1.0), subsystem.device.port
    if port == "voltage":
        jacobians[:, -2:] /= -size
    else:
        jacobians[:, :, -2:] *= -size
    values = terminal_points(study, subsystem, operating.points) / [size, size, 1, 1]
    points = [
        dict(zip(("P", "Q", "V", "angle"), point.tolist(), strict=True))
        | {"A": own[:-2, :-2], "B": own[:-2, -2:], "C": own[-2:, :-2], "D": own[-2:, -2:]}
        for point, own in zip(values, jacobians, strict=True)
    ]
    points = [{key: np.asarray(value).tolist() for key, value in point.items()} for point in points]
    own: dict[str, Any] = next((one for one in study.entries["device"] if one["name"] == device), {})
    keys = {"name": device, "bus": subsystem.bus} | {key: own[key] for key in PLACE_KEYS if key in own}
    keys |= {"model": MatrixDevice.model, "port": port, "current": "injected", "mva": base * size}
    if not turns_with_its_port(subsystem):
        keys["fixes_angle"] = True
    if output is None:
        return keys | {"points": points}
    write_matrices(output, points)
    return keys | {"file": str(output)}
