"""The baseline for the searches: the nominal SDP on the sparse network, written plainly in CVXPY.

Every bus stays a subsystem, and currents are scaled, without which Clarabel fails. It prints the seconds
that building and solving took.
"""

import sys
import time

import cvxpy as cp
import numpy as np
from scipy import sparse

import kras
from kras.search.ports import network_ports
from kras.search.problem import LocalProblem

study = kras.load_study(sys.argv[1])
ports = network_ports(study, study.subsystems)
jacobians = [s.structure.linearise(s.parameters, s.point[None]).jacobians for s in study.subsystems]
maps = sparse.csr_array(ports.maps @ sparse.diags_array(ports.maps.power(2).sum(axis=0) ** -0.5))

began = time.perf_counter()
slack, cones, terms, supplies = cp.Variable(), [], [], []
for k, jacobian in enumerate(jacobians):
    local, T = LocalProblem.at(jacobian, np.ones((1, 1)), (), ports.units[k]), maps[4 * k : 4 * k + 4]
    F, W, X = local.F[0], local.W[0], cp.Variable((4, 4), symmetric=True)
    surplus = W.T @ X @ W
    if len(F):
        P = cp.Variable((len(F), len(F)), symmetric=True)
        stored = np.eye(len(F) + 2, len(F)) @ P @ F
        surplus = surplus - stored - stored.T
        cones.append(P >> slack * np.eye(len(F)))
    cones += [surplus >> slack * np.eye(len(F) + 2), cp.abs(X) <= 1]
    terms.append(sparse.kron(T.T, T.T))
    supplies.append(cp.vec(X, order="C"))
size = maps.shape[1]
coupling = cp.reshape(sparse.hstack(terms, format="csr") @ cp.hstack(supplies), (size, size), order="C")
cp.Problem(cp.Maximize(slack), [*cones, -coupling >> slack * sparse.eye_array(size)]).solve(solver="CLARABEL")
assert slack.value > 0
print(time.perf_counter() - began)
