import json
import os
from types import SimpleNamespace

import hypothesis
import pytest

# The test processes already use every core, and must not depend on an earlier run's kernels.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["KRAS_CACHE"] = ""

import kras  # noqa: E402
from kras.cli import terminal  # noqa: E402
from kras.cli.main import invoke  # noqa: E402
from support import KUNDUR  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that both processes end together."""
    items.sort(key=lambda item: item.path.stem not in ("test_commands", "test_certify"))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `kras ...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        terminal._shown.clear()
        status = invoke([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=status, out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None
        )

    return run


@pytest.fixture(scope="session")
def ieee9():
    return kras.load_study("ieee9")


@pytest.fixture(scope="session")
def ieee39():
    return kras.load_study("ieee39")


@pytest.fixture(scope="module")
def kundur(tmp_path_factory):
    output = tmp_path_factory.mktemp("kundur") / "study.toml"
    return kras.init_study(KUNDUR / "kundur.raw", output, dyr=KUNDUR / "kundur_full.dyr")


@pytest.fixture(scope="session")
def box9(ieee9):
    return kras.certify(ieee9, box=0.025).certificate


@pytest.fixture(scope="session")
def loads39(ieee39):
    return kras.certify(ieee39, loads=(0.5, 1.5)).certificate


@pytest.fixture(scope="session")
def equilibria9(ieee9):
    return kras.find_equilibria(ieee9)
