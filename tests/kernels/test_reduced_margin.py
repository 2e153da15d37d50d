"""The margin from the reduced matrix, against spectra that are prescribed."""

import jax.numpy as jnp
import numpy as np
import pytest

from kras_kernels.cpu.native import NativeBackend
from kras_kernels.graph.program import MatrixFunction, Program, QuadraticForm
from kras_kernels.single.plans import Allowance

CONSTANT, VARYING = 8, 4
SIZE = CONSTANT + VARYING


def block(_, point):
    """The point is half of the matrix's last columns."""
    return jnp.hstack([np.zeros((SIZE, CONSTANT)), point.reshape(SIZE, VARYING)]), jnp.ones(1)


def weights(parameters):
    """The parameters are the constant corner."""
    corner = np.pad(parameters.reshape(CONSTANT, CONSTANT), (0, VARYING))
    return np.block([[corner, np.eye(SIZE)], [np.eye(SIZE), 0 * corner]]), np.zeros(SIZE * VARYING)


PROGRAM = Program(MatrixFunction(None, CONSTANT**2, SIZE * VARYING, QuadraticForm(block, weights)))


def native(width=None):
    backend = NativeBackend(PROGRAM, width)
    backend.margin_allowance = Allowance(0, 0)
    return backend


NATIVE = native()


def margins(matrices, backend=NATIVE):
    """All have the first one's constant corner."""
    columns = matrices[:, :, CONSTANT:].copy()
    columns[:, CONSTANT:] /= 2
    return backend.margin(matrices[0, :CONSTANT, :CONSTANT].ravel(), columns.reshape(len(matrices), -1))


def with_spectrum(generator, spectrum, mixing=1.0):
    turn = np.linalg.qr(np.eye(SIZE) + mixing * generator.normal(size=(SIZE, SIZE)))[0]
    matrix = turn * generator.permutation(spectrum) @ turn.T
    return (matrix + matrix.T) / 2


def random_matrices(count):
    matrices = np.random.default_rng(0).normal(size=(count, SIZE, SIZE))
    matrices[:, :CONSTANT, :CONSTANT] = 3 * np.eye(CONSTANT)
    return matrices + matrices.mT


SPECTRA = {
    "of both signs": lambda normal: normal,
    "repeated": np.round,
    "close": lambda normal: np.round(normal) + 1e-9 * normal,
    "all equal": lambda normal: np.full(SIZE, normal[0]),
    "in pairs, as with a damping ratio": lambda normal: normal[: SIZE // 2].repeat(2),
    "graded, and inside": lambda normal: 10 ** (3 * normal),
    "graded, and outside": lambda normal: 10 ** (3 * normal) * np.sign(np.roll(normal, 1)),
    "crowded above the least": lambda normal: 1 + 1e-3 * normal,
    "with a zero": lambda normal: np.append(np.abs(normal[1:]), 0),
    "huge": lambda normal: 1e200 * normal,
    "tiny": lambda normal: 1e-200 * np.abs(normal),
    "all zero": np.zeros_like,
}


@pytest.mark.parametrize("kind", SPECTRA)
def test_it_is_the_prescribed_smallest_eigenvalue(kind):
    """With no mixing the first guess at the eigenvector is mostly orthogonal to the true one."""
    assert PROGRAM.reduces_margin
    generator = np.random.default_rng(0)
    for mixing in (0, 1e-12, 1e-4, 1.0) * 5:
        spectrum = SPECTRA[kind](generator.normal(size=SIZE))
        (found,) = margins(with_spectrum(generator, spectrum, mixing)[None])
        assert abs(found - spectrum.min()) <= 2e-13 * np.abs(spectrum).max() + 1e-280


@pytest.mark.parametrize("width", [2, 8])
def test_it_does_not_depend_on_the_points_beside_it(width):
    matrices, backend = random_matrices(301), native(width)
    matrices[::3, CONSTANT:, CONSTANT:] += 20 * np.eye(VARYING)  # these take fewer steps
    found, order = margins(matrices, backend), np.random.default_rng(1).permutation(len(matrices))
    assert found == pytest.approx(np.linalg.eigvalsh(matrices)[:, 0], abs=1e-11)
    assert np.array_equal(found[order], margins(matrices[order], backend))
    assert found.min() < 0 < found.max()


def test_a_matrix_that_is_not_finite_is_outside():
    matrices = random_matrices(4)
    matrices[1:, [0, -1, 3], -1] = np.diag([np.nan, np.inf, -np.inf])
    assert np.isfinite(margins(matrices)).tolist() == [True, False, False, False]
    assert np.all(margins(matrices)[1:] == -np.inf)
    matrices[:, 0, 0] = np.nan
    assert np.all(margins(matrices) == -np.inf)


def test_a_hermitian_matrix_has_the_margin_and_the_sign_of_its_eigenvalues():
    generator = np.random.default_rng(0)
    theta = generator.normal(size=(2 * SIZE, 2 * SIZE, 2)) @ [1, 1j]
    theta = theta + theta.conj().T + np.diag([30] * SIZE + [0] * SIZE)
    form = QuadraticForm(block, lambda _: (theta, np.full(SIZE * VARYING, 0.1)), hermitian=True)
    backend = NativeBackend(program := Program(MatrixFunction(None, 0, SIZE * VARYING, form)))
    backend.margin_allowance = Allowance(0, 0)
    points = generator.normal(size=(200, SIZE * VARYING)) * generator.uniform(0, 1, (200, 1))
    K = np.tile(np.eye(2 * SIZE, SIZE), (200, 1, 1))
    K[:, SIZE:, CONSTANT:] = points.reshape(200, SIZE, VARYING)
    least = np.linalg.eigvalsh(K.mT @ theta @ K)[:, 0]
    assert program.reduces_margin and 0.2 < np.mean(least > 0) < 0.8
    assert backend.margin(np.zeros(0), points) == pytest.approx(least, abs=1e-10)
    assert np.array_equal(backend.contains(np.zeros(0), points), least > 0)
