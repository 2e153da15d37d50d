import numpy as np
import pytest

from kras.inequality.common_storage import common_storage


def sides_of(*matrices):
    """With an input that acts on nothing, so that only P A + Aᴴ P < 0 is asked."""
    port = np.array([[0.0, 0.0, 1.0]])
    return [(np.column_stack([A, [0, 0]]), port, np.arange(2)) for A in matrices]


@pytest.mark.parametrize("shift", [0, 0.5j])
@pytest.mark.parametrize(("ratio", "exists"), [(5.0, True), (7.0, False)])
def test_it_is_found_where_one_exists(ratio, exists, shift):
    """These two have a common quadratic Lyapunov function for ratios below 3 + √8."""
    first = np.array([[-1.0, -1.0], [1.0, -1.0]]) + shift * np.eye(2)
    second = np.array([[-1.0, -ratio], [1 / ratio, -1.0]]) + shift * np.eye(2)
    P = common_storage(sides_of(first, second), np.eye(1), 1e-6, np.eye(2, dtype=first.dtype))
    assert (P is not None) == exists
    if exists:
        assert np.linalg.eigvalsh(P)[0] > 0
        assert max(np.linalg.eigvalsh(P @ A + A.conj().T @ P)[-1] for A in (first, second)) < 0
