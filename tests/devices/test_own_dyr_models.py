"""A user's own dyr model, as the manual shows it."""

import math
import re

import pytest

import kras
from devices.records import regca1
from kras.devices.units.parts import user_parts
from support import DATA, GENROU, ROOT, alone

PAGE = (ROOT / "docs/own-dyr-models.md").read_text(encoding="utf-8")
GRID = DATA / "faults/comment-line"
MACHINES = "".join((GRID / "same.dyr").read_text().splitlines(keepends=True)[:2])


@pytest.fixture(autouse=True)
def forget_models():
    yield
    user_parts.clear()


@pytest.mark.parametrize("record", re.findall(r"^    (2 '.*/)$", PAGE, re.MULTILINE))
def test_the_manuals_exciter_has_the_modes_of_the_shipped_one_with_its_diagram(tmp_path, record):
    def modes(text):
        (tmp_path / "grid.dyr").write_text(MACHINES + text)
        kras.init_study(GRID / "case.raw", tmp_path / "study.toml", dyr=tmp_path / "grid.dyr")
        return kras.eigenvalues(tmp_path / "study.toml").values

    with pytest.raises(kras.InputError, match="no such model"):
        modes(record)
    (tmp_path / "my_models.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1])
    kras.load_models(tmp_path / "my_models.py")
    assert modes(record) == pytest.approx(modes("2 'EXST1' 1 0.01 9 -9 1 10 100 0.02 6 -6 0 0 1 /"))


def test_an_electrical_control_of_ones_own_certifies():
    def draw(blocks, signals, p, active, reactive):
        return active, reactive - p.droop * blocks.lag("Vm", signals.terminal_voltage, p.T)

    kras.register_dyr_model(
        "mydroop", "electrical", draw, {"droop": "current for each unit of voltage", "T": "s"}
    )
    study = alone({"model": "plant", **regca1(), "electrical": {"model": "MYDROOP", "droop": 2, "T": 0.1}})
    assert [state.name for state in study.subsystems[0].device.states] == ["Iq", "Vm"]
    assert kras.certify(study).certified


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("SEXS", "exciter", print, []), "already"),
        (("my avr", "exciter", print, []), "3 to 32 letters"),
        (("MINE", "exiter", print, []), "did you mean 'exciter'"),
        (("MINE", "exciter", print, "K T"), "a list of names"),
        (("MINE", "exciter", print, ["K", "K"]), "twice"),
        (("MINE", "exciter", print, ["replace"]), "cannot name a parameter"),
    ],
)
def test_a_bad_registration_is_refused(arguments, words):
    with pytest.raises(kras.InputError, match=words):
        kras.register_dyr_model(*arguments)


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (lambda voltage, p: p.missing, "AttributeError"),
        (lambda voltage, p: math.sqrt(voltage), "in place of if, abs"),
        (lambda voltage, p: abs(voltage), "in place of if, abs"),
        (lambda voltage, p: max(voltage, 0.5), "in place of if, abs"),
        (lambda voltage, p: 1 if p.K else 2, "blocks.holds"),
    ],
)
def test_a_function_whose_derivatives_would_be_wrong_is_refused(gain, words):
    def draw(blocks, signals, p):
        return blocks.lag("Efd", blocks.setpoint("Vref", 1.0) - gain(signals.terminal_voltage, p), 0.1)

    kras.register_dyr_model("MINE", "exciter", draw, ["K"])
    with pytest.raises(kras.InputError, match=words):
        alone({"model": "unit", "machine": GENROU, "exciter": {"model": "MINE", "K": 1}})
