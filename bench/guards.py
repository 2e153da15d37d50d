"""Removes each guard and error term of the recheck in turn, and runs the one test that must then fail.

Usage: python bench/guards.py [WORD]

`guards.txt` lists the removals. They are made in memory, so no file changes. WORD picks those whose file or
test has it. The status is 1 if a removal survives, or no longer fits the source.
"""

import contextlib
import gc
import importlib
import io
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parent.parent
OPTIONS = "-n0", "-m", "", "-q", "--tb=no", "-p", "no:cacheprovider"


class Removal(NamedTuple):
    module: str
    test: str
    old: str
    new: str

    def __str__(self) -> str:
        return f"{self.module}: {self.old}  ->  {self.new}"

    @property
    def path(self) -> str:
        return importlib.import_module(f"kras.{self.module}").__file__


def removals() -> Iterator[Removal]:
    module = ""
    for line in Path(__file__).with_suffix(".txt").read_text().splitlines():
        if line.startswith("["):
            module = line.strip("[]")
        elif line and not line.startswith("#"):
            yield Removal(module, *re.fullmatch(r"(\S+) +(.+?)  -> ?(.*)", line).groups())


def nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested(constant)


@contextlib.contextmanager
def applied(removal: Removal, functions: list[types.FunctionType]) -> Iterator[None]:
    """Swaps the code of the file's functions, so that it reaches those who imported them by name."""
    source = Path(removal.path).read_text().replace(removal.old, removal.new.strip())
    changed = {(code.co_qualname, code.co_firstlineno): code for code in nested(compile(source, "", "exec"))}
    path = removal.path
    original = {
        function: function.__code__ for function in functions if function.__code__.co_filename == path
    }
    for function, code in original.items():
        function.__code__ = changed[code.co_qualname, code.co_firstlineno]
    try:
        yield
    finally:
        for function, code in original.items():
            function.__code__ = code


class Failures(list):
    """A plugin for pytest, which keeps the exception of each test that fails."""

    def pytest_exception_interact(self, call: pytest.CallInfo) -> None:
        self.append(call.excinfo)


def run(tests: list[str]) -> tuple[int, Failures]:
    failures = Failures()
    with contextlib.redirect_stdout(io.StringIO()):
        return pytest.main([*tests, *OPTIONS], [failures]), failures


def node_ids() -> dict[str, str]:
    """Of each test function, by its name without "test_"."""
    return {
        name: f"{path}::test_{name}"
        for path in (ROOT / "tests").rglob("test_*.py")
        for name in re.findall(r"^def test_(\w+)", path.read_text(), re.MULTILINE)
    }


def main(word: str = "") -> int:
    chosen = [removal for removal in removals() if word in removal.module + removal.test]
    known = node_ids()
    tests, problems = {}, []
    for removal in chosen:
        name, bracket, case = removal.test.partition("[")
        if (count := Path(removal.path).read_text().count(removal.old)) != 1:
            problems.append(f"STALE, as its text stands {count} times: {removal}")
        elif name not in known:
            problems.append(f"STALE, as there is no test_{name}: {removal}")
        else:
            tests[removal] = known[name] + bracket + case
    status, failures = run(sorted(set(tests.values())))
    if status or not tests:
        sys.exit(
            "\n".join([*problems, "The tests must pass with every guard in place.", *map(str, failures)])
        )

    functions = [one for one in gc.get_objects() if type(one) is types.FunctionType]
    gc.freeze()  # pytest collects garbage after each run
    for removal, test in tests.items():
        with applied(removal, functions):
            _, failures = run([test])
        if not failures:
            problems.append(f"SURVIVES {removal.test}: {removal}")
        elif any(failure.errisinstance((NameError, SyntaxError)) for failure in failures):
            problems.append(f"STALE, as it breaks the code: {removal}")
    print(*problems, f"{len(chosen) - len(problems)} of {len(chosen)} removals fail their test.", sep="\n")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
