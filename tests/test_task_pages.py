"""The task pages work as they are written. The comment "refused" marks a command that exits with 1."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from support import ROOT

DOCS = ROOT / "docs"


@pytest.mark.parametrize(
    "page", [DOCS / "first-study.md", *sorted(DOCS.glob("tasks/*.md"))], ids=lambda page: page.stem
)
@pytest.mark.long
def test_each_command_of_a_page_ends_as_the_page_says(page, command):
    if page.parent != DOCS:
        command("example")
        command("init", "grid.raw", "--dyr", "grid.dyr", "-o", "study.toml")
    blocks = re.findall(r"```(sh|toml)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    for language, block in blocks:
        if language == "toml":
            with Path(block.split("\n")[0].split()[-1]).open("a", encoding="utf-8") as file:
                file.write("\n" + block)
            continue
        for line in block.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "cp":
                shutil.copy(*arguments)
                continue
            done = command(*arguments)
            assert done.status == int(line.endswith("# refused")), (line, done.out, done.err)
            if "-o" in arguments:
                assert Path(arguments[arguments.index("-o") + 1]).exists(), line


def test_the_example_never_overwrites_a_users_file(command, tmp_path):
    (tmp_path / "grid.dyr").write_text("mine")
    assert command("example").status == 2
    assert [file.name for file in tmp_path.iterdir()] == ["grid.dyr"] and (
        tmp_path / "grid.dyr"
    ).read_text() == "mine"
