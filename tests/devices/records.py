"""Devices from records, and how they answer at their terminal."""

import numpy as np

from kras.devices.units.parts import all_parts
from support import GENROU, alone

V = 1.02  # at the terminal
P, Q = 0.7, 0.2
OMEGA = 120 * np.pi
POINTS = 0.3j, 4j, 1 + 20j


def lag(s, time):
    return 1 / (1 + s * time)


def lead_lag(s, lead, time):
    return (1 + s * lead) / (1 + s * time)


def closed(forward, feedback):
    return forward / (1 + forward * feedback)


def part(name, record, **more):
    key, model = all_parts()[name]
    values = dict(zip((field.name for field in model.record()), map(float, record.split()), strict=True))
    return {key: {"model": name, **values, **more}}


def jacobian(subsystem):
    return subsystem.structure.linearise(subsystem.parameters[None], subsystem.point[None]).jacobians[0]


def admittance(subsystem, s):
    """From the real and imaginary parts of the voltage to those of the current that it draws."""
    J, n = jacobian(subsystem), subsystem.structure.states
    return J[n:, n:] + J[n:, :n] @ np.linalg.solve(s * np.eye(n) - J[:n, :n], J[:n, n:])


def power_answer(device, s, power=P + 1j * Q):
    """The injected P and Q in rows, for the voltage's size and its angle in columns."""
    Y = admittance(alone(device, voltage=V, power=power).subsystems[0], s)
    P, Q = power.real, power.imag
    return np.array(
        [[-V * Y[0, 0] + P / V, -(V**2) * Y[0, 1] - Q], [V * Y[1, 0] + Q / V, V**2 * Y[1, 1] + P]]
    )


def regca1(lag=0.02):
    return part("REGCA1", f"0 {lag} 10 0.9 0.5 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7")


def reeca1(follows_speed):
    flags = f"0 0 0 0 {follows_speed} 0"
    gains = "0 0.1 18 5 0 0.03 99 -99 2 0 1.5 0.04"
    return part("REECA1", f"{flags} 0.85 1.15 0.05 0 0 0 1 -1 0 0 0 0 0.02 1 -1 1.1 0.9 {gains}" + " 0" * 16)


def reecc1(flags="0 0 0 0", charge=0.5):
    gains = "0.3 0.6 1.5 12 0.03 99 -99 1 -1 1.5 0.04"
    tables = "0 1.4 2 1.4 0 0 0 0 0 1.3 2 1.3 0 0 0 0"
    return part(
        "REECC1", f"0 {flags} 0.5 1.5 0.05 0 0 2 1 -1 0 0.06 1 -1 2 -2 {gains} {tables} 999 {charge} 0.9 0.1"
    )


def dera1(flags="1 1 0 1 1 1", lag=0.02):
    power = "20 20 0 0 99 -99 1.1 -1.1 99 -99 0.04 0.1 10 1.2"
    trips = "0.44 0.9 1.2 1.15 0.16 0.16 0.16 0.16 0.7 58.5 61.5 0.16 0.16"
    return part("DERA1", f"{flags} 0.05 0.07 0 0 2 0 0.06 0.03 {power} {trips} {lag} 9 0.02 0.8 1 -1")


def regfma1(flags="1 1"):
    record = f"{flags} 0.01 0.02 0.03 2 1.15 0 0.9 0 0.44 -0.44 0.01 0.05 0.01 0.1 3 20 0.2 5.86"
    return part("REGFMA1", record, XL=0.15, ra=0.03)


def cim5(circuit="1 0.02 0.08 3.2 0.015 0.16 0.06 0.05", inertia=0.8, saturation="0 0 0 0"):
    return {"model": "motor", **part("CIM5", f"{circuit} {saturation} 0 1.2 {inertia} 0.6 9 0 2 0")}


GENTPJ = part("GENTPJ", "8 0.03 0.4 0.05 4 1 1.8 1.7 0.3 0.55 0.25 0.28 0.15 0.1 0.6 0.15", ra=0.004)
SEXS = dict(model="SEXS", TA_TB=1, TB=1, K=50, TE=0.1, EMIN=-9, EMAX=9)
TORQUE_CURVE = "0.2 0.58 0.4 0.72 0.6 0.86 0.8 1"
_UNIT = {"model": "unit", "machine": GENROU, "exciter": SEXS | {"TA_TB": 0.2, "TB": 5}}
_PSS2B = "1 0 3 0 1 1 9 9 0 9 0 9 0.7 1 0.2 0.1 5 0.2 0.05 0.2 0.05 0.1 0.04 1 -1 2 -2 0.1 -0.1"
# The less common models, in devices that are stable on an infinite bus, each with the power it injects.
EXAMPLES = {
    "GENTPJ IEEEVC STAB1": (
        _UNIT | GENTPJ | part("IEEEVC", "0.01 0.06") | part("STAB1", "5 3 4 0.05 3 0.04 0.1"),
        P + 1j * Q,
    ),
    "PSS2B": (_UNIT | part("PSS2B", _PSS2B), P + 1j * Q),
    "IEE2ST": (_UNIT | part("IEE2ST", "1 0 3 0 5 -0.1 0.02 0.03 3 3 0.2 0.05 0 0 0 0 0.1 -0.1 1.2 0.8"), P),
    "WTDTA1 WTARA1 WTPTA1 WTTQA1": (
        {"model": "plant", **regca1(), **reeca1(0), **part("WTDTA1", "5 0.1 0.85 1.8 1.5")}
        | part("WTARA1", "0.007 6")
        | part("WTPTA1", "25 150 0 0 0 0.3 27 0 10 -10")
        | part("WTTQA1", f"1 0.5 2.5 0.06 60 1.2 0 {TORQUE_CURVE} 0"),
        P + 1j * Q,
    ),
    "REECC1": ({"model": "plant", **regca1(), **reecc1()}, -0.4 + 1j * Q),
    "DERA1": ({"model": "plant", **dera1()}, P + 1j * Q),
    "REGFMA1": ({"model": "plant", **regfma1()}, P + 1j * Q),
    "CSVGN1": ({"model": "svc", **part("CSVGN1", "20 0.1 0.3 0.15 1 0.05 0 1 0 60")}, 1j * Q),
    "CIM5": (cim5(saturation="1 0.05 1.2 0.3"), -P - 1j * Q),
    "CIM6": (
        {"model": "motor"}
        | part("CIM6", "2 0.02 0.08 3.2 0.06 0.05 0.015 0.1 0 0 0 0 0 1 0.8 0 0 0 0.5 0.2 0.1 3 0.2 0"),
        -P - 1j * Q,
    ),
    "IEEL": (dict(model="ieel", a1=0.4, a2=0.6, n1=1.3, n2=2, n4=2.5, a7=1.5, a8=-1), -P - 1j * Q),
}
