"""The method's formulas once more, in NumPy with complex-step derivatives. It shares nothing with kras."""

import numpy as np
from pypower.makeYbus import makeYbus
from scipy import linalg


def outputs(device, z):
    """(f, h) of a device's table, with the set-points left out: they enter no Jacobian but that of vsg."""
    p, (u1, u2), model = device, z[-2:], device["model"]
    if model == "sg":
        delta, omega, E = z[:3]
        c, s = np.cos(delta), np.sin(delta)
        Vd, Vq = c * u1 + s * u2, -s * u1 + c * u2
        Id, Iq = -Vq / p["xq"], (Vd - E) / p["xd1"]
        power, flux = Vd * Id + Vq * Iq, -E + (p["xd"] - p["xd1"]) * Iq
        return [
            omega,
            (-p["D"] * omega - power) / p["M"],
            flux / p["Td0"],
            -(c * Id - s * Iq),
            -(s * Id + c * Iq),
        ]
    if model == "pll":
        xi, delta, P, Q = z[:4]
        e, square = u2 * np.cos(delta) - u1 * np.sin(delta), u1**2 + u2**2
        w = p["KP"] * e + p["KI"] * xi
        rates = [e, w, (-P - p["d1"] * w) / p["tau1"], (-Q - p["d2"] * np.sqrt(square)) / p["tau2"]]
        return [*rates, -(P * u1 + Q * u2) / square, -(P * u2 - Q * u1) / square]
    theta, V = z[-4:-2]
    VD, VQ = V * np.cos(theta), V * np.sin(theta)
    P, Q = -u1 * VD - u2 * VQ, -u1 * VQ + u2 * VD
    if model == "vsg":
        swing = (-P - p["D"] * z[0] - p["KI"] * theta) / p["M"]
        return [swing, z[0], (-V + p["KQ"] * (p["Q0"] - Q) / V) / p["T"], VD, VQ]
    drive = (
        -V - p["d2"] * Q if model == "cd" else -p["d2"] * Q - V * (V - p["V0"] - p["d2"] * p["Q0"] / p["V0"])
    )
    return [(-theta - p["d1"] * P) / p["tau1"], drive / p["tau2"], VD, VQ]


def jacobian(device, z):
    return np.array([np.imag(outputs(device, z + 1e-30j * step)) * 1e30 for step in np.eye(len(z))]).T


def minus_L(J, P, X, epsilon, poles=()):
    n, m = len(J) - 2, len(poles)
    A, B, C, D = J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]
    C, D = np.vstack([np.zeros((2, n)), C]), np.vstack([np.eye(2), D])
    if m:
        a = np.array(poles)[:, None]
        A = np.block([[A, np.zeros((n, 4 * m))], [np.kron(a, C), -np.kron(np.diag(poles), np.eye(4))]])
        B = np.vstack([B, np.kron(a, D)])
        C = linalg.block_diag(C, np.eye(4 * m))
        D = np.vstack([D, np.zeros((4 * m, 2))])
    W = np.hstack([C, D])
    return W.T @ X @ W - np.block(
        [[P @ A + A.T @ P + epsilon * np.eye(len(P)), P @ B], [B.T @ P, np.zeros((2, 2))]]
    )


def coupling_eigenvalues(file, shunts, sources=()):
    """Of Σ (u, y)ᵀ X (u, y) on all that the network allows. `shunts` maps buses to folded admittances."""
    network, listed = file["study"]["network"], file["subsystems"]
    numbers, lines = network["buses"]["number"], network["branches"]
    size, at = len(numbers), numbers.index
    buses, branches = np.zeros((size, 13)), np.zeros((len(lines["start"]), 13))
    buses[:, 0], buses[:, 4:6] = range(size), network["buses"]["shunt"]
    branches[:, :2] = [[at(a), at(b)] for a, b in zip(lines["start"], lines["end"], strict=True)]
    branches[:, 2:4], branches[:, 4], branches[:, 10] = lines["impedance"], lines["charging"], 1
    branches[:, 8], branches[:, 9] = lines["ratio"], lines["shift"]
    Y = makeYbus(1.0, buses, branches)[0].toarray() + np.diag([shunts.get(bus, 0) for bus in numbers])
    # The unknowns are every voltage, then each listed subsystem's current.
    laws = np.hstack([Y, -np.eye(size)[:, [at(item["bus"]) for item in listed]]])
    laws[[at(bus) for bus in sources]] = np.eye(size, laws.shape[1])[[at(bus) for bus in sources]]
    free, total = linalg.null_space(laws), 0
    free = np.hstack([free, 1j * free])
    for k, item in enumerate(listed):
        V, I = free[at(item["bus"])], -free[size + k]
        u, y = (V, I) if item["port"] == "voltage" else (I, V)
        T = np.kron(np.eye(1 + len(file["filters"])), [u.real, u.imag, y.real, y.imag])
        total = total + T.T @ np.array(item["X"]) @ T
    return np.linalg.eigvalsh(total)
