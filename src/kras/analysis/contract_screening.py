"""The operator's verdicts, from power flows, contracts and the owners' statements, with no model."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kras import progress
from kras.analysis.screening import Screening
from kras.certificate.claims import ConditionRows, OperatingPoints
from kras.certificate.contract import PROVED, Contract, Statement
from kras.errors import InputError, counted, quoted, some
from kras.files import PathLike
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.formats.contract_folder import Contracts, read_folder, read_statements
from kras.system.stand_ins import stand_ins
from kras.verify.contracts import OperatorsSide, terminal_points


def screen_folder(
    folder: PathLike, conditions: ConditionsSource, *, mw: bool = False, dispatch: bool | None = None
) -> Screening:
    """A verdict for each of the `conditions`, which are as for `screen`."""
    agreed = read_folder(folder)
    assert agreed.grid is not None
    study = agreed.grid.study
    conditions = as_conditions(conditions, study, mw=mw)
    conditions.for_loads(study, slice(1))  # refuses a bus that the study lacks
    if dispatch is None:
        dispatch = agreed.grid.rule.dispatch or not conditions.generators
    if not (dispatch or conditions.generators):
        raise InputError(
            f"{folder}: with fixed set-points the steady state depends on the models, and a folder of "
            "contracts has none. Let generation follow the load, or give it in the conditions."
        )
    rows = ConditionRows(conditions, replace(agreed.grid.rule, dispatch=dispatch))
    with progress.task("Screening", len(conditions)) as advance:
        judge = ContractJudge(agreed, *read_statements(folder))
        verdicts = []
        for operating in rows.points(study):
            verdicts += judge.verdicts(operating)
            advance(len(operating))
    certified, limiting, reasons = map(list, zip(*verdicts, strict=True))
    none: list[float | None] = [None] * len(verdicts)
    return Screening(list(conditions.labels), certified, limiting, none, reasons, list(none), judge.notes)


class ContractJudge:
    """Judges power flows. `damaged` says what is wrong with the statements that could not be read."""

    def __init__(
        self, agreed: Contracts, statements: Mapping[str, Sequence[Statement]], damaged: Iterable[str] = ()
    ) -> None:
        assert agreed.grid is not None
        self._study, self._contracts = agreed.grid.study, agreed.contracts
        self._side = OperatorsSide(self._study, agreed.grid.frames, agreed.contracts)
        self._statements = {
            name: [one for one in statements.get(name, ()) if one.digest == contract.digest]
            for name, contract in agreed.contracts.items()
        }
        self._lacking = {
            name: lack for name, own in self._statements.items() if (lack := _lack(own, statements.get(name)))
        }
        every = [one for own in self._statements.values() for one in own]
        sampled = list(dict.fromkeys(one.name for one in every if one.evidence != PROVED))
        requirement = next(iter(agreed.contracts.values())).requirement
        self._word = f"on the owners' word ({'sampled' if sampled else 'proved'})"
        self._word += f", with {requirement} in every mode" if requirement else ""
        evidence = "They proved their contracts' operating points."
        if sampled:
            evidence = f"The operating points were sampled, and not proved, for {counted(sampled, 'device')}."
        word = f"The verdicts rest on the owners' word: a statement is no signature. {evidence * bool(every)}"
        told: dict[str, list[str]] = defaultdict(list)
        for one in every:
            for note in one.notes:
                told[note].append(one.name)
        self.notes = (
            word.strip(),
            *(f"A statement was not used. {problem}" for problem in damaged),
            *(f"{note}, by the statements for {counted(names, 'device')}." for note, names in told.items()),
            *self._study.notes,
        )

    def verdicts(self, operating: OperatingPoints) -> list[tuple[bool, str | None, str]]:
        """For each power flow: whether it is certified, the device at fault if one is, and the reason."""
        if self._side.fault:
            return [(False, None, self._side.fault)] * len(operating)
        if self._lacking:
            first, lack = next(iter(self._lacking.items()))
            names = some(quoted(name) for name, own in self._lacking.items() if own == lack)
            return [(False, first, lack.format(names))] * len(operating)
        found: dict[int, tuple[bool, str | None, str]] = dict.fromkeys(
            np.flatnonzero(~self._side.solved(operating)).tolist(), (False, None, "no power flow was found")
        )
        for device in stand_ins(self._study):
            contract = self._contracts[device.name]
            points = terminal_points(self._study, device, operating.points)
            claimed = np.all([one.claims(points) for one in self._statements[device.name]], axis=0)
            for row in np.flatnonzero(contract.outside(points).any(axis=1) | ~claimed).tolist():
                found.setdefault(row, (False, device.name, _why_outside(contract, points[row])))
        if rows := [row for row in range(len(operating)) if row not in found]:
            for row, holds in zip(rows, self._side.holds(operating[rows]).tolist(), strict=True):
                reason = self._word if holds else "the coupling inequality does not hold at that power flow"
                found[row] = holds, None, reason
        return [found[row] for row in range(len(operating))]


def _lack(own: Sequence[Statement], of_that_name: Sequence[Statement] | None) -> str:
    """Why a device does not count as compliant, with a place for its name; or nothing."""
    if own:
        return "" if all(one.complies for one in own) else "the statement for {} says that it does not comply"
    return "the statement for {} is for another contract" if of_that_name else "there is no statement for {}"


def _why_outside(contract: Contract, point: np.ndarray) -> str:
    name = quoted(contract.name)
    if not (outside := contract.outside(point)).any():
        return f"the statement for {name} does not list the operating point {contract.point_words(point)}"
    axis = int(np.argmax(outside))
    amount = contract.amount(axis, point[axis])
    return f"{name} is at {amount}, and its contract is for {contract.range_words(axis)}"
