"""No record of a dyr file is lost in silence, and the forms that people write are read."""

import re
import tomllib

import numpy as np
import pytest

import kras
from support import DATA

FAULTS = DATA / "faults"
SOURCE, MACHINE, EXCITER = (FAULTS / "comment-line/same.dyr").read_text().splitlines()
GOVERNOR = "2 'TGOV1' 1 0.05 0.5 1 0 2 7 0 /"
UNSTABLE = 0.082 + 6.93j  # with the exciter; the machine is stable without it


@pytest.fixture
def read(tmp_path):
    def read(text, folder="comment-line", **options):
        (tmp_path / "case.dyr").write_text(text, encoding="utf-8")
        files = FAULTS / folder / "case.raw", tmp_path / "study.toml"
        return kras.init_study(*files, dyr=tmp_path / "case.dyr", swing="torque", **options)

    return read


def rightmost(study):
    values = kras.eigenvalues(study).values
    return max(values[values.imag >= 0], key=lambda value: value.real)


def noted(study, words):
    return any(words in note for note in study.notes)


@pytest.mark.parametrize("skip_unknown", [False, True])
def test_a_comment_line_does_not_swallow_the_next_record(read, skip_unknown):
    study = read((FAULTS / "comment-line/case.dyr").read_text(), skip_unknown=skip_unknown)
    assert rightmost(study) == pytest.approx(UNSTABLE, abs=5e-3)
    assert not kras.certify(study).certified


@pytest.mark.parametrize(
    "between",
    [
        "! fast exciter",
        "% gain in 1/s",
        "; the unit's exciter",
        "-- 2 of 2",
        "**** exciters ****",
        "@! BUS 'EXST1' ID",
        "/ exciters",
        "/* exciters */",
        "Exciters of plant 2",
        "C the fast exciter",
        "0 /",
        "\x1a",
        "2 'VTGTPAT' 2 2 '1' 0.5 5 1 0.1",
        "2 'WT3G9' 1 1.0 2.0",
        "2 machines follow",
    ],
)
def test_nothing_between_two_records_hides_the_second(read, between):
    study = read("\n".join([SOURCE, MACHINE, between, EXCITER]), skip_unknown=True)
    assert study.entries["device"][1]["exciter"]["KA"] == 200


@pytest.mark.parametrize(
    "text",
    [
        f"{SOURCE}\n{MACHINE[:-1]}\n{EXCITER}",
        f"{SOURCE}\n{MACHINE[:-1]} {EXCITER}",
        f"{SOURCE}\n{MACHINE[:-1]} # per unit, and 1/s\n{EXCITER}",
        f"{SOURCE}\n{MACHINE}\n\ufeff{EXCITER}",
        f"{SOURCE}\n{MACHINE}\n" + EXCITER.replace("'EXST1'", "\u2018EXST1\u2019"),
        f"{SOURCE}\n{MACHINE}\n" + EXCITER.replace(" ", "\n"),
        f"{SOURCE}\n{MACHINE}\n" + EXCITER.replace(" 200", " ! TC, TB\n// KA was 50\n200"),
        f"{SOURCE}\n{MACHINE}\n" + EXCITER.replace("'EXST1' 1", "'USRMDL'\n1 'EXST1U' 4 0 0 12 4 0"),
    ],
)
def test_untidy_records_say_the_same(read, text):
    clean = read(f"{SOURCE}\n{MACHINE}\n{EXCITER}")
    assert read(text).entries["device"] == clean.entries["device"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{MACHINE} {EXCITER}", "line 2: a EXST1 record follows the end of another"),
        (f"{MACHINE}\nREM {EXCITER}", "line 3: a record must begin with a bus"),
        (f"{MACHINE}\n{EXCITER[2:]}", "line 3: a record must begin with a bus"),
        (f"{MACHINE}\n" + EXCITER.replace("'EXST1' ", ""), "line 3: these values belong to no record"),
        (f"{MACHINE}\n" + EXCITER.replace(" 200", " /\n200"), "line 4: these values belong to no record"),
        (f"{MACHINE}\n{EXCITER[:-1]}", "line 3: this record has no closing slash"),
    ],
)
def test_a_record_that_might_be_lost_is_refused_even_when_unknown_ones_are_skipped(read, text, words):
    with pytest.raises(kras.InputError, match=words):
        read(f"{SOURCE}\n{text}", skip_unknown=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{MACHINE}\n/ {EXCITER}", "they stand in comments: EXST1 in line 3"),
        (f"{MACHINE} it had {EXCITER}", "they stand in comments: EXST1 in line 2"),
        (f"{MACHINE[:-1]}\n{EXCITER}", "no closing slash ends where the next begins: line 2"),
        (f"{MACHINE}\n{EXCITER.replace('2 ', '7 ', 1)}", "no such generator is in service: 1 record (EXST1"),
        (f"{MACHINE}\n{GOVERNOR.replace('2', '1', 1)}", "The TGOV1 has nothing to act on"),
        (f"{MACHINE}\n2 'IEEEVC' 1 0 0.1 /", "The IEEEVC has nothing to act on"),
        (f"{MACHINE}\n9 'IEELAR' * 1 0 0 1 0 0 0 0 1 0 0 2 0 0 /", "as they cover no load: 1 record (line 3"),
    ],
)
def test_a_record_that_is_left_out_has_a_note(read, text, words):
    assert noted(read(f"{SOURCE}\n{text}"), words)


def test_one_refusal_lists_all_the_problems(read):
    records = [
        SOURCE,
        MACHINE.replace("0.03", "x"),
        EXCITER.replace("200 ", ""),
        "2 'WT3G9' 1 1.0 /",
        "2 'IEEEST' 1 1 1 0 0 0 0 0 0 1 1 1 1 10 10 5 0.1 -0.1 0 0 /",
        GOVERNOR,
        GOVERNOR,
        "4 5 6 /",
    ]
    with pytest.raises(kras.InputError, match="has 6 problems") as refusal:
        read("\n".join(records))
    assert sorted(re.findall(r"case\.dyr, line (\d)", str(refusal.value))) == list("234578")


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("unit-off", "case"),
        ("half-commented", "case"),
        ("other-names", "case"),
        ("other-names", "user-model"),
        ("other-names", "wecc-names"),
    ],
)
def test_an_ordinary_file_gives_the_study_of_its_plain_form(read, folder, name):
    ours, plain = (read((FAULTS / folder / f"{one}.dyr").read_text(), folder) for one in (name, "same"))
    assert ours.entries["device"] == plain.entries["device"]


def test_an_unknown_model_is_skipped_on_a_unit_that_is_off_but_not_on_a_load_with_its_id(read):
    plain = (FAULTS / "unit-off/same.dyr").read_text()
    assert noted(read(plain + "2 'GENQEC' 2 1 2 3 /", "unit-off"), "in service: 1 record (GENQEC at bus 2)")
    for record in ("2 'GENQEC' 1 1 2 3 /", "2 'CLODBL' 2 1 2 3 /", "2 'USRLOD' 2 'CMLDBLU2' 12 1 2 /"):
        with pytest.raises(kras.InputError, match="no such model"):
            read(plain + record, "unit-off")


@pytest.mark.parametrize("flags", ["0 0 1 0 0 0", "0 0 1 1 0 0"], ids=["behind lags", "a direct loop"])
def test_a_converter_with_no_lag_is_the_limit_of_a_short_one(read, flags):
    def modes(name):
        text = (FAULTS / f"zero-lag/{name}.dyr").read_text().replace("1 0 0 1 0 0 0", f"1 {flags}")
        text = text.replace("0.8 0 0.1 0 40", "0.8 0.5 0.1 2 40").replace("0.0001", "1e-7")
        return kras.eigenvalues(read(text, "zero-lag")).values

    exact, short = modes("case"), modes("same")
    assert len(exact) == len(short) - 2
    assert (np.abs(short - exact[:, None]).min(axis=1) < 1e-4 * np.abs(exact)).all()


def test_a_loop_with_no_lag_that_is_not_linear_is_refused(read):
    text = (FAULTS / "zero-lag/case.dyr").read_text().replace("0 1 0 0.02 1 5", "1 1 0 0 1 5")
    with pytest.raises(kras.InputError, match="Tg is 0 and the REPCA1's Tfltr is 0"):
        read(text, "zero-lag")


@pytest.mark.parametrize("model", ["GENROU", "GENROE"])
def test_saturation_that_falls_is_left_out_with_a_note(read, model):
    machine = MACHINE.replace("GENROU", model)
    falling = read(f"{SOURCE}\n{machine[:-5]} 0.3 0.1 /")
    assert noted(falling, "machine's saturation does not rise")
    assert rightmost(falling) == pytest.approx(rightmost(read(f"{SOURCE}\n{machine}")), abs=1e-12)


def test_an_exciters_saturation_that_falls_a_little_passes_through_both_points(read):
    study = read(f"{SOURCE}\n{MACHINE}\n2 'IEEET1' 1 0 20 0.1 5 -5 1 0.5 0.05 1 0 3 0.3 4 0.28 /")
    curve = study.subsystem("G2").device.parts["exciter"].saturation
    assert [curve.extra(3.0), curve.extra(4.0)] == pytest.approx([0.9, 1.12])
    assert noted(study, "exciter's saturation factor falls")


def test_turbine_shares_that_do_not_add_up_multiply_the_gain(read, tmp_path):
    def study(gain, first, second):
        stages = f"0.3 {first} 0 5 {second} 0 0 0 0 0 0 0"
        return read(f"{SOURCE}\n{MACHINE}\n2 'IEEEG1' 1 0 0 {gain} 0.1 0 0.2 1 -1 9 0 {stages} /")

    whole, half = study(10, 0.4, 0.6), study(20, 0.2, 0.3)
    assert rightmost(half) == pytest.approx(rightmost(whole), abs=1e-9)
    assert noted(half, "do not add up to 1") and not noted(whole, "do not add up")
    assert tomllib.loads((tmp_path / "study.toml").read_text())["device"][1]["governor"]["K1"] == 0.2
