import mpmath
import numpy as np
import pytest

from kras.verify.coupling import total_supply
from kras.verify.rounding import Ball


@pytest.mark.parametrize("width", [0.0, 0.01, 10.0])
def test_the_total_supply_holds_the_exact_one_at_the_far_corner_of_the_ports(width):
    """With all numbers positive and X of one size, the bound is all but sharp."""
    generator = np.random.default_rng(0)
    ports = Ball(generator.random((3, 2, 2)), width * generator.random((3, 2, 2)))
    supplies = np.full((3, 4, 4), 7.3)
    found = total_supply(ports, supplies)
    with mpmath.workprec(300):
        truth = mpmath.zeros(4)
        for centre, radius, X in zip(ports.centre, ports.radius, supplies, strict=True):
            T = sum(mpmath.matrix(np.kron(np.eye(2), part).tolist()) for part in (centre, radius))
            truth += T.T * mpmath.matrix(X.tolist()) * T
        errors = np.array(
            [[float(abs(truth[i, j] - found.centre[i, j])) for j in range(4)] for i in range(4)]
        )
    assert np.all(errors > 0) and np.all(errors <= found.radius)
    assert not width or np.all(found.radius < 2.1 * errors)
