import numpy as np
import pytest

from kras.search.problem import LocalProblem, to_matrices, to_vectors
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.newton import iterative_system
from kras.search.solvers.newton.dense_system import DenseSystem
from kras.search.solvers.newton.elimination import Elimination, cholesky_in_place
from kras.search.solvers.newton.local_cones import LocalCones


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
    L = np.tril(cones.triangular_factor()[0])
    assert np.allclose(L @ L.T, flat @ flat.T)


def test_the_factor_is_the_same_when_cholesky_breaks_down(monkeypatch):
    generator = np.random.default_rng(1)
    problem = LocalProblem.at(generator.normal(size=(3, 4, 4)), generator.random((3, 2)), (3.0,), np.ones(4))
    cones = LocalCones([problem])
    direct = cones.triangular_factor()
    monkeypatch.setattr(cones, "_hessian", lambda: -np.eye(2))
    assert np.allclose(np.abs(cones.triangular_factor()), np.abs(direct))


@pytest.mark.parametrize("size", [12, 50])
def test_eliminating_the_storage_solves_the_whole_system(size):
    generator = np.random.default_rng(2)
    roots, right = generator.normal(size=(3, size, 2 * size)), generator.normal(size=(3, size))
    hessians = roots @ roots.mT
    elimination = Elimination(cholesky_in_place(hessians.copy()), own=5)
    halfway = elimination.forward(right)
    halfway[:, 5:] = np.linalg.solve(elimination.reduced, halfway[:, 5:, None])[..., 0]
    assert np.allclose(elimination.back(halfway), np.linalg.solve(hessians, right[..., None])[..., 0])


@pytest.mark.parametrize("mix", [np.ones((1, 1)), np.array([[1, 0], [0.5, 0.5], [0, 1]])])
@pytest.mark.parametrize("light", [True, False])
def test_both_newton_systems_invert_the_barriers_hessian(mix, light, monkeypatch):
    generator = np.random.default_rng(3)
    cones = [Coupling(generator.normal(size=(50, 3, 40))) for _ in mix]
    step = generator.normal(size=(50, mix.shape[1], 6))
    own = np.eye(step[0].size)
    right = step.copy()
    for cone, weights in zip(cones, mix, strict=True):
        K = np.einsum("iam,iab,ibn->mn", cone.maps, to_matrices(weights @ step, 3), cone.maps)
        right += weights[:, None] * to_vectors(cone.maps @ K @ cone.maps.mT)[:, None]
    step, right = step.reshape(50, -1), right.reshape(50, -1)

    assert np.allclose(DenseSystem([cone.gram() for cone in cones], mix, own).solve(right), step)
    monkeypatch.setattr(iterative_system, "_TOLERANCE", 1e-6)
    solved, converged = iterative_system.IterativeSystem(cones, mix, own, light=light).solve(right)
    assert converged and np.allclose(solved, step, atol=1e-3)
