"""Two classical machines and a load, with one governor near a threshold, and a model of it that uses no kras.

Each governor is a static characteristic and a transfer function, from its published diagram. Stability is
decided by counting the roots of the characteristic function, with an exact delay.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import fsolve

import kras

LINES = [(0, 2, 0.01 + 0.1j), (1, 2, 0.02 + 0.2j), (1, 2, 0.03 + 0.25j)]
LOAD, VOLTAGE, XD1, D, SPEED = 1.2 + 0.3j, 1.02, 0.3, 2.0, 120 * np.pi
S = 1j * np.geomspace(1e-4, 2e3, 30_000)
ROUNDING = 1e-4  # of a power flow: nearer to a limit than this, both sides count


@dataclass
class Steam:
    """TGOV1, far from its limits."""

    def entry(self):
        return dict(model="TGOV1", R=0.05, T1=0.5, VMAX=9, VMIN=-9, T2=2.1, T3=7)

    def power(self, at_rest, slip):
        return at_rest - slip / 0.05

    def answers(self, at_rest, slip):
        return [-(1 + 2.1 * S) / (0.05 * (1 + 0.5 * S) * (1 + 7 * S))]


@dataclass
class Hydro:
    """HYGOV, whose gate may be near its upper limit."""

    GMAX: float
    r: float

    def entry(self):
        rest = dict(R=0.05, Tr=4, Tf=0.05, Tg=0.5, VELM=0.2, GMIN=0, TW=2, At=1, Dturb=0, qNL=0.08)
        return dict(model="HYGOV", GMAX=self.GMAX, r=self.r, **rest)

    def power(self, at_rest, slip):
        return min(at_rest - slip / 0.05, max(at_rest, self.GMAX - 0.08))

    def answers(self, at_rest, slip):
        gate = self.power(at_rest, slip) + 0.08
        control = (1 + 4 * S) / (self.r * 4 * S * (1 + 0.05 * S))
        water = (1 - 2 * (gate - 0.08) * S) / (1 + gate * S)
        free = -control / (1 + 0.05 * control) / (1 + 0.5 * S) * water
        if abs(slip) < 1e-10:
            past = gate - self.GMAX
            return [0 * S] if past > ROUNDING else [free] if past < -ROUNDING else [0 * S, free]
        return [0 * S] if at_rest - slip / 0.05 + 0.08 > gate + 1e-12 else [free]


@dataclass
class Banded:
    """WSIEG1, with a dead band of `band` Hz, and a stretch of its valve's curve that is `slope` steep."""

    K: float
    band: float
    corner: float
    slope: float

    def curve(self):
        top = self.corner + 0.001 * self.slope
        return [0, self.corner, self.corner + 0.001, 2], [0, self.corner, top, top + 1.999 - self.corner]

    def entry(self):
        entry = dict(model="WSIEG1", K=self.K, T1=0, T2=0, T3=0.4, Uo=9, Uc=-9, PMAX=9, PMIN=-9, T4=0.6, K1=1)
        entry |= dict(T5=0, K3=0, T6=0, K5=0, T7=0, K7=0, db1=self.band, db2=0, IBLOCK=0)
        for k, point in enumerate([*zip(*self.curve(), strict=True), (0, 0)], start=1):
            entry[f"GV{k}"], entry[f"PGV{k}"] = point
        return entry

    def valve(self, at_rest, slip):
        beyond = slip - np.clip(slip, -self.band / 60, self.band / 60)
        return np.interp(at_rest, *self.curve()[::-1]) - self.K * beyond

    def power(self, at_rest, slip):
        return np.interp(self.valve(at_rest, slip), *self.curve())

    def answers(self, at_rest, slip):
        slope = self.slope if 0 < self.valve(at_rest, slip) - self.corner < 0.001 else 1
        return [-self.K * slope * (abs(slip) >= self.band / 60) / ((1 + 0.4 * S) * (1 + 0.6 * S))]


@dataclass
class Diesel:
    """GGOV1, with droop on its valve and a delay."""

    Kp: float
    delay: float

    def entry(self):
        entry = dict(model="GGOV1", Rselect=-1, Flag=0, R=0.02, Tpelec=0, maxerr=1, minerr=-1, Kpgov=self.Kp)
        entry |= dict(
            Kigov=2, Kdgov=0, Tdgov=1, Vmax=9, Vmin=-9, Tact=0.05, Kturb=1.5, Wfnl=0.2, Tb=0.02, Tc=0
        )
        return entry | dict(
            Teng=self.delay, Kpload=0, Kiload=0, Ldref=1, Dm=0, Ropen=99, Rclose=-99, Kimw=0, Trate=0, db=0
        )

    def power(self, at_rest, slip):
        return at_rest - 1.5 * slip / 0.02

    def answers(self, at_rest, slip):
        control = (self.Kp + 2 / S) / (1 + 0.05 * S)
        return [-control / (1 + 0.02 * control) * 1.5 * np.exp(-self.delay * S) / (1 + 0.02 * S)]


@dataclass
class Grid:
    """`power` is that of the second machine, which has `governor`."""

    governor: object
    power: float = 0.7
    H: tuple = (3.0, 3.0)
    first: object = field(default_factory=Steam)

    def study(self, **keys):
        bus = [[k + 1, (3, 2, 1)[k], 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.2, 0.8] for k in range(3)]
        bus[2][2:4] = 100 * LOAD.real, 100 * LOAD.imag
        gen = [[k + 1, 100 * self.power * k, 0, 999, -999, VOLTAGE, 100, 1, 999, -999] for k in range(2)]
        branch = [[a + 1, b + 1, z.real, z.imag, 0, 0, 0, 0, 0, 0, 1] for a, b, z in LINES]
        network = dict(baseMVA=100.0, bus=np.array(bus, float), gen=np.array(gen), branch=np.array(branch))
        devices = [
            dict(name=f"G{k + 1}", bus=k + 1, model="unit", mva=100, governor=governor.entry())
            | dict(machine=dict(model="GENCLS", H=self.H[k], D=D, xd1=XD1))
            for k, governor in enumerate((self.first, self.governor))
        ]
        return kras.load_study(dict(network=network, frequency=60, at_limit="hold", device=devices) | keys)

    def at_rest(self, scale):
        """The machines' inner voltages and powers, and the load's admittance, at that power flow."""
        Y = _admittance(LINES)

        def voltages(x):
            return np.array([VOLTAGE, VOLTAGE * np.exp(1j * x[0]), x[1] + 1j * x[2]])

        def mismatch(x):
            power = voltages(x) * (Y @ voltages(x)).conj() - scale * np.array([0, self.power, -LOAD])
            return [power[1].real, power[2].real, power[2].imag]

        V = voltages(fsolve(mismatch, [0, 1, 0], xtol=1e-12))
        currents = (Y @ V)[:2]
        inner = V[:2] + 1j * XD1 * currents
        return inner, (inner * currents.conj()).real, scale * LOAD.conjugate() / abs(V[2]) ** 2

    def judge(self, scale=1.0, dispatch=False, outage=None):
        """Whether every side is stable, and the speed's deviation in per unit."""
        inner, powers, load = self.at_rest(scale if dispatch else 1.0)
        Y = _admittance([line for k, line in enumerate(LINES) if k != outage])
        Y += np.diag([1 / (1j * XD1)] * 2 + [load * (1 if dispatch else scale)])
        reduced = np.eye(2) / (1j * XD1) + np.linalg.inv(Y)[:2, :2] / XD1**2
        governors = self.first, self.governor

        def electrical(angle):
            E = inner * np.exp([0, 1j * angle])
            return (E * (reduced @ E).conj()).real

        def balance(x):
            mechanical = [one.power(power, x[1]) for one, power in zip(governors, powers, strict=True)]
            return mechanical - electrical(x[0]) - D * x[1]

        angle, slip = fsolve(balance, [0, 0], xtol=1e-12, full_output=True)[0]
        assert np.abs(balance([angle, slip])).max() < 1e-9
        stiffness = (electrical(angle + 1e-6) - electrical(angle - 1e-6)) / 2e-6
        stable = True
        for answer in self.governor.answers(powers[1], slip):
            first = 2 * self.H[0] * S + D - self.first.answers(powers[0], slip)[0]
            second = 2 * self.H[1] * S + D - answer
            characteristic = first * second * S / SPEED + first * stiffness[1] - second * stiffness[0]
            phase = np.unwrap(np.angle(characteristic))
            # It grows as s³, and has no unstable pole: each unstable root takes half a turn off its phase.
            stable &= round((phase[-1] - phase[0]) / (np.pi / 2)) == 3
        return stable, slip


def _admittance(lines):
    Y = np.zeros((3, 3), complex)
    for a, b, z in lines:
        Y[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / z
    return Y


def drawn_grid(seed):
    """In turn a gate near its limit, a dead band, a steep stretch of a curve, and a delay."""
    generator = np.random.default_rng(seed)
    uniform = generator.uniform
    power = uniform(0.6, 0.8)
    if seed % 4 == 0:
        past = generator.choice([0, 5e-5, -5e-5, 0.003, 0.02])
        governor = Hydro(power + 0.08 - past, uniform(0.04, 0.13))
    elif seed % 4 == 1:
        governor = Banded(uniform(10, 90), uniform(0.01, 0.1), 1.5, 1.0)
    elif seed % 4 == 2:
        governor = Banded(30.0, 0.0, power * uniform(0.98, 1.02), uniform(1.2, 4))
    else:
        governor = Diesel(uniform(3, 7), uniform(0.02, 0.14))
    return Grid(governor, power)
