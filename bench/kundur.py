"""How far one certificate reaches on Kundur's system with an infinite bus, and why a constant one cannot do
more.
"""

import itertools

import numpy as np
from scipy import linalg

import kras
from common import kundur
from kras.search.ports import network_ports
from kras.system.loading import Loading


def widest(study, high, **options):
    low = 0.0
    for _ in range(5):
        middle = (low + high) / 2
        fits = kras.certify(study, loads=(1 - middle, 1 + middle), method="newton", **options).certified
        low, high = (middle, high) if fits else (low, middle)
    return low


def growth_under_switching(study, change):
    """The fastest growth, in 1/s, when each subsystem jumps between its Jacobians at the range's two ends.

    A constant P and X make every such switching decay, whatever the filters. So growth rules them out.
    """
    listed = [subsystem for subsystem in study.subsystems if subsystem.is_load or not subsystem.foldable]
    points = Loading(study).at_scales(np.array([1 - change, 1 + change]))[0]
    ends = [s.structure.linearise(*study.equations.local(s, points)).jacobians for s in listed]
    maps = network_ports(study, listed, scaled=False).maps.toarray().reshape(len(listed), 2, 2, -1)
    U, Y = (np.vstack(maps[:, k]) for k in range(2))

    def state_matrix(jacobians):
        A, B, C, D = (
            linalg.block_diag(*(jacobian[rows, columns] for jacobian in jacobians))
            for rows, columns in itertools.product((slice(-2), slice(-2, None)), repeat=2)
        )
        return A + B @ U @ np.linalg.solve(Y - D @ U, C)

    dwell = np.pi / (2 * abs(kras.eigenvalues(study).values[0].imag))  # pumps the least damped mode
    steps = [linalg.expm(dwell * state_matrix(jacobians)) for jacobians in itertools.product(*ends)]
    gain = max(np.abs(np.linalg.eigvals(a @ b)).max() for a, b in itertools.combinations(steps, 2))
    return np.log(gain) / (2 * dwell)


study = kundur(swing="torque")
print(f"The least damping is {kras.eigenvalues(study).least_damping:.1%}.")
print(f"Switching within 0.98 to 1.02 grows at {growth_under_switching(study, 0.02):+.4f} 1/s.")
for filters in ("3.6", "0.52,4.6", "2,5"):  # auto picks the first two
    for slopes, high in (("none", 0.032), ("always", 0.128)):
        change = widest(study, high, filters=filters, slopes=slopes)
        print(f"Filters at {filters} rad/s, slopes {slopes}: 1 ± {change:.3f}", flush=True)
