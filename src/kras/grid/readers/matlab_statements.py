"""Follows the statements of a MATPOWER case file: assignments, column names and plain `if` blocks."""

import numpy as np

from kras import limits
from kras.errors import InputError
from kras.grid.readers.matlab_expressions import Expressions
from kras.grid.readers.matlab_tokens import Tokens


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's idx_* functions return, in their order.
COLUMNS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q "
        "MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 "
        "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]),
}
_BLOCKS = ("if", "for", "while", "switch", "try")
_SEPARATORS = (";", ",", "\n")
_UNUSED_TABLES = (".gencost", ".areas", ".dclinecost")


class Script:
    """A case file. After `run`, `variables` holds what it assigns, and `results` what it returns."""

    def __init__(self, text: str, name: str) -> None:
        self.tokens = Tokens(text, name)
        self.expressions = Expressions(self.tokens)
        self.variables = self.expressions.variables
        self.results = ["mpc"]
        self.row_starts: dict[str, list[int]] = {}
        self._open_blocks = 0

    def run(self) -> None:
        """Follows every statement, and refuses one that it does not understand."""
        tokens = self.tokens
        for count in range(limits.STATEMENTS):
            while tokens.accept(*_SEPARATORS):
                pass
            if tokens.next.text in ("", "return"):
                return
            if count == 0 and tokens.accept("function"):
                self._header()
                continue
            with np.errstate(all="ignore"):
                self._statement()
            if tokens.next.text not in (*_SEPARATORS, ""):
                tokens.unexpected()
        tokens.fail(f"the file has more than the limit of {limits.STATEMENTS} statements")

    def _header(self) -> None:
        self.results = self._names()
        self.tokens.expect("=")
        while self.tokens.next.text not in (";", "\n", ""):
            self.tokens.take()

    def _statement(self) -> None:
        tokens = self.tokens
        if tokens.accept("define_constants"):
            for columns in COLUMNS.values():
                self._define(columns)
        elif tokens.accept("if"):
            condition = self.expressions.value()
            self._open_blocks += bool(condition.size and condition.all()) or self._skip_block() == "else"
        elif self._open_blocks and (word := tokens.accept("else", "end", "endif")):
            self._open_blocks -= 1
            if word == "else":
                self._skip_block()
        elif tokens.accept("end", "endfunction"):
            while tokens.at(tokens.next.stop).text in _SEPARATORS:
                tokens.take()
            if tokens.at(tokens.next.stop).text:
                tokens.fail("statements after the end of the function are not understood")
        elif tokens.next.text == "[":
            names = self._names()
            tokens.expect("=")
            if tokens.next.text not in COLUMNS:
                tokens.unexpected()
            self._define(dict(zip(names, COLUMNS[tokens.take().text].values(), strict=False)))
            if tokens.accept("("):
                tokens.expect(")")
        elif tokens.next.kind == "name":
            self._assignment()
        else:
            tokens.unexpected()

    def _names(self) -> list[str]:
        if not self.tokens.accept("["):
            return [self.tokens.take().text]
        names = []
        while self.tokens.next.kind == "name" or self.tokens.next.text == "~":
            names.append(self.tokens.take().text)
            self.tokens.accept(",")
        self.tokens.expect("]")
        return names

    def _define(self, columns: dict[str, int]) -> None:
        self.variables.update({name: np.array([[float(number)]]) for name, number in columns.items()})

    def _skip_block(self) -> str:
        """Passes over the branch that MATLAB would not take either."""
        start = self.tokens.next.start
        blocks = 0
        brackets = 0
        while word := self.tokens.take().text:
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets and not blocks and word in ("end", "endif", "else", "elseif"):
                if word == "elseif":
                    self.tokens.fail("'elseif' is not understood")
                return word
            blocks += 0 if brackets else (word in _BLOCKS) - (word in ("end", "endif"))
        self.tokens.fail("this 'if' has no 'end'", start)

    def _assignment(self) -> None:
        tokens, expressions = self.tokens, self.expressions
        name = expressions.dotted_name()
        if tokens.accept("("):
            self._change_cells(name)
            return
        tokens.expect("=")
        start = tokens.next.start
        if name in self.results and len(self.results) == 1:
            if self.variables or not tokens.accept("struct"):
                tokens.unexpected()
            if tokens.accept("("):
                tokens.expect(")")
        elif tokens.next.kind == "string":
            self.variables[name] = tokens.take().text[1:-1]
        elif tokens.next.text == "{":
            tokens.seek(tokens.closing(start) + 1)
            self.variables[name] = None
        else:
            expressions.row_starts = []
            try:
                self.variables[name] = np.array(expressions.value(), order="C")
            except InputError:
                if not (name.endswith(_UNUSED_TABLES) and tokens.text.startswith("[", start)):
                    raise
                tokens.seek(tokens.closing(start) + 1)
                self.variables[name] = None
            self.row_starts[name] = expressions.row_starts

    def _change_cells(self, name: str) -> None:
        table = self.expressions.array(name)
        where = self.expressions.subscripts(table)
        self.tokens.expect("=")
        values = self.expressions.value()
        shape = (where[0].size, where[1].size)
        if values.shape == (0, 0) and shape[1] == table.shape[1]:
            self.expressions.spend(table.size)
            self.variables[name], self.row_starts[name] = np.delete(table, where[0].ravel(), axis=0), []
        elif values.size == 1 or values.shape == shape or (1 in shape and values.T.shape == shape):
            table = self.variables[name] = table.astype(float, copy=False)
            table[where] = values if values.size == 1 else values.reshape(shape)
        else:
            self.tokens.fail(
                f"{values.shape[0]} by {values.shape[1]} values do not fit {shape[0]} by {shape[1]} cells"
            )
