"""The kernels on terminal ports, and with a damping ratio or a decay rate."""

import dataclasses

import numpy as np
import pytest

import kras
from kras.inequality.engine import kernel_of, kernel_parameters
from kras.system.requirement import Requirement
from support import DEVICES, random_region


def by_hand(region, z):
    """The margin with one filter. The port's map is the derivative of what is measured, by differences."""
    subsystem, n = region.subsystem, len(z) - 2
    (outputs,), (J,), _ = subsystem.structure.linearise(subsystem.parameters, z[None])

    def measured(ends):
        u, y = ends[:2] @ [1, 1j], ends[2:] @ [1, 1j]
        V, drawn = (u, y) if subsystem.device.port == "voltage" else (y, u)
        S = -V * drawn.conjugate()
        return np.array([np.log(abs(V)), np.angle(V), -S.real, S.imag / abs(V)])

    M, ends = np.eye(4), np.append(z[n:], outputs[n:])
    if region.terminal:
        M = np.array([measured(ends + 1e-6 * e) - measured(ends - 1e-6 * e) for e in np.eye(4)]).T / 2e-6
        M[3] *= np.exp(measured(ends)[0])
    wide = np.hstack([J[:, :n], np.zeros((n + 2, 4)), J[:, n:]])
    port, filtered = M @ np.vstack([np.eye(2, n + 6, n + 4), wide[n:]]), np.eye(4, n + 6, n)
    F, W = np.vstack([wide[:n], region.filters[0] * (port - filtered)]), np.vstack([port, filtered])
    states, demand = np.eye(n + 4, n + 6), region.requirement
    stored = states.T @ region.P @ (np.exp(1j * np.arcsin(demand.damping)) * (F + demand.decay * states))
    L = stored + stored.conj().T + region.epsilon * states.T @ states - W.T @ region.X @ W
    return np.linalg.eigvalsh(-L)[0]


@pytest.mark.parametrize(
    ("model", "terminal", "requirement", "imaginary", "backend"),
    [
        ("sg", True, Requirement(), 0, "native"),
        ("cd", True, Requirement(decay=0.3), 0, "native"),
        ("cd", False, Requirement(0.2, 0.3), 0, "xla"),
        ("cd", True, Requirement(0.2), 1j, "native"),
    ],
)
def test_the_kernels_follow_the_formulas(model, terminal, requirement, imaginary, backend):
    plain, generator = random_region(DEVICES[model]), np.random.default_rng(0)
    P, X = generator.normal(size=(2, len(plain.P) + 4, len(plain.P) + 4)), generator.normal(size=(8, 8))
    region = dataclasses.replace(
        plain,
        P=P[0] + P[0].T + imaginary * (P[1] - P[1].T),
        X=X + X.T,
        filters=(2.0,),
        terminal=terminal,
        requirement=requirement,
    )
    points = generator.uniform(*region.subsystem.box(0.2), (9, len(region.point)))
    expected = pytest.approx([by_hand(region, z) for z in points], rel=1e-7)
    assert region.margin(points, backend) == expected
    found = kras.sweep(region, 500, 0.2, backend=backend)
    assert kernel_of(region).program.reduction
    assert found.worst_margin == pytest.approx(by_hand(region, found.worst_point), rel=1e-7)
    assert kernel_of(region).program.lapack_margins(kernel_parameters(region), points) == expected
