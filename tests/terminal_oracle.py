"""A certificate with terminal ports at its power flow, from the file's numbers and the method's formulas."""

import numpy as np
from scipy import linalg


def port_map(side, u, y):
    """By differences of ln|V|, θ, -P and Q, which shares no formula with kras."""

    def measured(values):
        first, second = values[:2] @ [1, 1j], values[2:] @ [1, 1j]
        voltage, drawn = (first, second) if side == "voltage" else (second, first)
        power = -voltage * drawn.conjugate()
        return np.array([np.log(abs(voltage)), np.angle(voltage), -power.real, power.imag])

    point = np.concatenate([u, y])
    M = np.array([measured(point + step) - measured(point - step) for step in 1e-5 * np.eye(4)]).T / 2e-5
    M[3] -= measured(point)[3] * M[0]
    return M


def minus_L(file, item, jacobian, M):
    n, poles = len(jacobian) - 2, np.array(file["filters"])
    A, B, C, D = jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:]
    C, D = M @ np.vstack([np.zeros((2, n)), C]), M @ np.vstack([np.eye(2), D])
    if "turn" in item:
        B = np.column_stack([B, -np.array(item["turn"])])
        C, D = np.vstack([C, np.zeros(n)]), linalg.block_diag(D, 1)
    entries, watched = len(C), len(C) * len(poles)
    lags = -np.kron(np.diag(poles), np.eye(entries))
    A = np.block([[A, np.zeros((n, watched))], [np.kron(poles[:, None], C), lags]])
    F = np.hstack([A, np.vstack([B, np.kron(poles[:, None], D)])])
    W = np.hstack([linalg.block_diag(C, np.eye(watched)), np.vstack([D, np.zeros((watched, D.shape[1]))])])
    E = np.eye(*F.shape)
    F = np.exp(1j * np.arcsin(file.get("damping", 0))) * (F + file.get("decay", 0) * E)
    stored = E.T @ (np.array(item["P"]) + 1j * np.array(item.get("P_imag", 0))) @ F
    return W.T @ np.array(item["X"]) @ W - stored - stored.conj().T - file["epsilon"] * E.T @ E


def margins_and_coupling(file, study):
    """Each device's least eigenvalue, and the network's largest. The models' Jacobians are kras's."""
    network, size = study.network, study.network.size
    Y = network.admittance.toarray()
    laws = np.kron(Y.real, np.eye(2)) + np.kron(Y.imag, [[0, -1], [1, 0]])
    listed = {item["name"]: item for item in file["subsystems"]}
    laws = np.hstack([laws, np.zeros((2 * size, 2 * len(listed)))])  # the unknowns: voltages, then each -I
    ports, margins = [], []
    for one in study.subsystems:
        outputs, jacobian, _ = one.structure.linearise(one.parameters, one.point)
        bus = 2 * network.position[one.bus] + np.arange(2)
        if one.name not in listed:
            laws[np.ix_(bus, bus)] += jacobian
            continue
        drawn = 2 * size + 2 * len(ports) + np.arange(2)
        laws[bus, drawn] = 1
        M = port_map(one.device.port, one.point[-2:], outputs[-2:])
        margins.append(np.linalg.eigvalsh(minus_L(file, listed[one.name], jacobian, M))[0])
        ports.append(
            (listed[one.name], M, np.append(*((bus, drawn)[:: 1 if one.device.port == "voltage" else -1])))
        )
    free = linalg.null_space(laws)
    angles = (free[: 2 * size : 2] + 1j * free[1 : 2 * size : 2]) / study.reference_voltages[:, None]
    speed = sum(
        frame["gain"] * weight * angles[network.position[int(bus)]].imag
        for frame in file.get("frames", [])
        for bus, weight in frame["weights"].items()
    )
    total = 0
    for item, M, rows in ports:
        T = np.vstack([M @ free[rows], speed]) if "turn" in item else M @ free[rows]
        T = np.kron(np.eye(1 + len(file["filters"])), T)
        total = total + T.T @ np.array(item["X"]) @ T
    return margins, np.linalg.eigvalsh(total)[-1]
