import numpy as np
import pytest

from kras.search.problem import LocalProblem
from kras.search.solvers.local_cones import LocalCones


@pytest.mark.parametrize(
    ("states", "poles", "ends"), [(3, (), 1), (0, (), 1), (0, (2.0,), 2), (4, (1.0, 8.0), 2)]
)
def test_the_structured_cones_match_their_coefficient_matrices(states, poles, ends):
    generator = np.random.default_rng(0)
    jacobians, mix = generator.normal(size=(3, states + 2, states + 2)), generator.random((3, ends))
    problem = LocalProblem.at(jacobians, mix, poles, np.ones(4))
    cones, coefficients = LocalCones([problem]), problem.shifted_coefficients()
    changes = [generator.normal(size=family.slack.shape) for family in cones.families]
    cones.transform(changes)

    columns = [cones.apply(unit[None]) for unit in np.eye(coefficients.shape[1])]
    scenarios = np.stack([parts[0][0] for parts in columns], axis=1)
    assert np.allclose(scenarios, changes[0][0, :, None].mT @ coefficients @ changes[0][0, :, None])
    flat = np.array([np.concatenate([part.ravel() for part in parts]) for parts in columns])
    assert np.allclose(cones.adjoint(columns[0])[0], flat @ flat[0])
    R = cones.triangular_factor()[0]
    assert np.allclose(R.T @ R, flat @ flat.T)


def test_the_factor_is_the_same_when_cholesky_breaks_down(monkeypatch):
    generator = np.random.default_rng(1)
    problem = LocalProblem.at(generator.normal(size=(3, 4, 4)), generator.random((3, 2)), (3.0,), np.ones(4))
    cones = LocalCones([problem])
    direct = cones.triangular_factor()
    monkeypatch.setattr(cones, "_hessian", lambda: -np.eye(2))
    assert np.allclose(np.abs(cones.triangular_factor()), np.abs(direct))
