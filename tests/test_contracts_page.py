"""Plays docs/contracts.md: an operator and two owners, each with a folder of its own."""

import json
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kras.cli.main import invoke
from support import ROOT, STUDIES

PAGE = (ROOT / "docs" / "contracts.md").read_text(encoding="utf-8")


def test_the_commands_do_what_the_page_says(command):
    for name, text in re.findall(r"```(?:csv|toml)\n# (\S+)\n(.*?)```", PAGE, re.DOTALL):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    shutil.copy(STUDIES / "ieee9.m", "operator")
    lines = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
    with ThreadPoolExecutor(2) as pool:
        owners = []
        for line in lines:
            words, _, expected = line.partition("  # ")
            arguments = shlex.split(words)[1:]
            if arguments[0] == "negotiate":
                arguments[1:1] = ["--timeout", "120"]
            if arguments[0] == "comply" and "CD" not in words:  # whose proof is quick
                arguments += ["--seconds", "0"]
            if arguments[-1] == "&":
                owners.append(pool.submit(invoke, arguments[:-1]))
            else:
                done = command(*arguments)
                assert (done.status, expected in done.out) == (0, True), line + done.out + done.err
        assert [owner.result() for owner in owners] == [0, 0]
    evidence = [
        json.loads(Path(f"shared/{name}.statement.json").read_text())["evidence"] for name in ("SG", "CD")
    ]
    assert evidence == ["sampled", "proved"]
    assert Path("south/VSG.png").stat().st_size > 10_000

    # A retuning that misses the contract is told where, and takes the owner's word back.
    devices = Path("north/devices.toml")
    devices.write_text(devices.read_text().replace("M = 0.17", "M = 3"))
    done = command("comply", "shared/SG.contract.json", devices, "-o", "shared/SG.statement.json", "--json")
    assert (done.status, done.json["complies"]) == (1, False)
    assert done.json["shortfall"] > 0 and f"{done.json['hz']:.3g} Hz" in done.json["reason"]
    assert json.loads(Path("shared/SG.statement.json").read_text())["complies"] is False
    done = command("screen", "shared", "operator/hours.csv", "--json")
    assert done.json["certified"] == [False] * 3
    assert done.json["reasons"][0] == "the statement for 'SG' says that it does not comply"
