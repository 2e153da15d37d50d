import numpy as np
import pytest

import kras
from kras.search.checkpoint import Slot
from kras.search.solvers.admm.acceleration import leap, remembered


def test_a_slow_linear_iteration_reaches_its_fixed_point_in_a_few_steps():
    rates, fixed = np.array([0.99, 0.98, 0.9, 0.5]), np.array([1.0, -2, 3, 0.5])
    point, memory = np.ones(4), np.empty(0)
    for _ in range(30):  # the plain iteration would still have three quarters of the way to go
        plain = fixed + rates * (point - fixed)
        memory = remembered(memory, plain, plain - point)
        point = plain + leap(memory)
    assert point == pytest.approx(fixed, abs=1e-6)


def test_an_accelerated_search_goes_on_as_if_it_had_not_been_stopped(ieee9, tmp_path, monkeypatch):
    options, save = {"method": "admm", "loads": (0.7, 1.3), "filters": "none"}, Slot.save

    def interrupting(slot, **arrays):
        save(slot, **arrays)
        if len(arrays["history"]) == 45:
            raise KeyboardInterrupt

    whole = kras.certify(ieee9, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Slot, "save", interrupting)
        kras.certify(ieee9, state=tmp_path / "state", **options)
    with pytest.warns(kras.Notice):
        resumed = kras.certify(ieee9, state=tmp_path / "state", **options)
    assert whole.certified and whole.iterations > 50
    assert np.array(resumed.history[:50]) == pytest.approx(np.array(whole.history[:50]))
