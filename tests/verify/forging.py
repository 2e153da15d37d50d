"""Grids so small that their certificates can be written by hand, true ones and forged ones.

A device at bus 1 faces an infinite bus through resistors. The supply 2 uᵀy then fits a passive device, and a
network whose conductance is positive.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import kras
from kras.certificate.claims import Claims
from kras.certificate.matrix_set import Piece
from kras.certificate.model import own_matrices
from kras.system.frames import Frame

I2, J = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])
PASSIVE = np.kron([[-0.01, 1], [1, -0.01]], I2)
ANY_DEVICE, ANY_NETWORK = 100 * np.eye(4), -np.eye(4)  # supplies that one side always meets
EPSILON = 1e-6


def _change(u, p):
    return u - jnp.array([p.uD, p.uQ])


def _probe_rates(x, u, p):
    """The state a is a passive lag. No port sees b, which decays more slowly as the voltage sags."""
    (a, b), dV = x, _change(u, p)[0]
    unseen = jax.lax.stop_gradient(jnp.maximum(a, p.unseen_from)) - jnp.maximum(0, p.unseen_from)
    flaws = p.kink * jnp.maximum(a, -a) + p.unseen * (p.rate < p.unseen_below) * unseen
    decay = p.decay + p.sag * dV - p.dip * jnp.exp(-(((dV - 0.05) / 0.005) ** 2))
    return [(p.drift - p.rate) * a + p.curve * a**2 + p.gain * dV + flaws, -decay * b]


def _static_output(x, u, p):
    change = _change(u, p)
    return jnp.array([p.yD, p.yQ]) + p.slope * change + p.unseen * jax.lax.stop_gradient(change)


def _rotor_rate(x, u, p):
    """Each term ties the angle to the common frame: near rest, far from it, or at another voltage."""
    (theta,) = x
    zero_at_the_finite_turns = theta * (theta - 0.7) * (theta + 2.3) / (-0.7 * 2.3)
    near = (p.near - p.near_offset) * zero_at_the_finite_turns
    return [near + p.far * theta**3 + p.elsewhere * (u @ u - 1) * theta]


@functools.cache
def _register():
    def resting(states):
        return lambda V, I, p: ([0.0] * states, {"uD": V.real, "uQ": V.imag, "yD": -I.real, "yQ": -I.imag})

    setpoints = ["uD", "uQ", "yD", "yQ"]
    probe = dict(rate=1, drift=0, gain=1, curve=0, decay=1, sag=0, dip=0, kink=0)
    kras.register_model(
        "probe",
        _probe_rates,
        lambda x, u, p: jnp.array([p.yD + x[0], p.yQ]) + _change(u, p),
        states=["a", "b"],
        parameters=probe | dict(unseen=0, unseen_from=-1, unseen_below=9),
        setpoints=setpoints,
        at_rest=resting(2),
    )
    kras.register_model(
        "static probe",
        lambda x, u, p: [],
        _static_output,
        states=[],
        parameters=dict(slope=1, unseen=0, lowest=0),
        setpoints=setpoints,
        at_rest=resting(0),
        limits=lambda x, u, p: [u[0] - p.lowest],
    )
    kras.register_model(
        "leaning load",
        lambda x, u, p: [],
        lambda x, u, p: (p.G + p.lean * (u @ u - 1) ** 2 * u[1]) * u,
        states=[],
        parameters=["lean"],
        setpoints=["G"],
        at_rest=lambda V, I, p: ([], {"G": -(I / V).real}),
    )
    kras.register_model(
        "rotor",
        _rotor_rate,
        lambda x, u, p: u - 2 * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]),
        states=["theta"],
        parameters=dict(near=0, near_offset=0, far=0, elsewhere=0),
        at_rest=lambda V, I, p: ([0.0], {}),
    )


def network(kinds, lines, loads, generators):
    """`kinds` are MATPOWER's for buses 1, 2 and so on. A line is (from, to, resistance)."""
    bus = [[k, kind, 100 * loads.get(k, 0), 0, 0, 0, 1, 1, 0] for k, kind in enumerate(kinds, start=1)]
    gen = [[k, 0, 0, 999, -999, 1, 100, 1] for k in generators]
    branch = [[start, end, r, 0, 0, 0, 0, 0, 0, 0, 1] for start, end, r in lines]
    return dict(
        baseMVA=100.0, bus=np.array(bus, float), gen=np.array(gen, float), branch=np.array(branch, float)
    )


def grid(*devices, lines=(0.1,), load=0.0, source=None, **keys):
    """The devices are named D, E and so on. `lines` are resistances, and `load` is at their bus."""
    _register()
    placed = [{"name": name, "bus": 1, **device} for name, device in zip("DEF", devices, strict=False)]
    placed.append({"name": "grid", "bus": 2, "model": "source", **(source or {})})
    tables = network((1, 3), [(1, 2, r) for r in lines], {1: load}, (1, 2))
    return kras.load_study({"network": tables, "device": placed, **keys})


def probe(**parameters):
    return {"model": "probe", **parameters}


def static(**parameters):
    return {"model": "static probe", **parameters}


def linear(A=-I2, B=I2, C=I2, D=I2):
    """By default it is passive, with the storage matrix I."""
    return {"model": "linear", "A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": D.tolist()}


def hidden(A):
    """A conductance, with modes that its port does not see."""
    return linear(A, 0 * I2, 0 * I2)


def certificate(study, P=I2, X=PASSIVE, *, also=(), **fields):
    """With matrices for D, and a passive supply for each static subsystem in `also`."""
    matrices = {"D": (P, X)} | {name: (np.empty((0, 0)), PASSIVE) for name in also}
    return kras.Certificate(study, EPSILON, (), matrices, **fields)


def at_load(scale):
    return Claims(loads=(scale, scale))


@functools.cache
def sagging():
    """It is stable up to about the load scale 1.6. Its certificate is true, and keeps the load."""
    study = grid(probe(sag=20), load=1)
    return certificate(study, also=[load.name for load in study.loads])


def end(P=I2, X=PASSIVE, **fields):
    """An end of a piece, which folds the loads in."""
    return replace(own_matrices(sagging()), **({"matrices": {"D": (P, X)}} | fields))


def with_piece(*ends, span=(1.0, 3.0), scale=3.0, **fields):
    """The sagging grid's certificate, with a piece that claims one load scale."""
    return replace(sagging(), pieces=(Piece(ends, span, at_load(scale), **fields),))


def rotors(*more, **parameters):
    """Two islands, each with a rotor, a load and a frame, and `more` devices. The `parameters` are D's."""
    _register()
    devices = [
        {"name": "D", "bus": 1, "model": "rotor", **parameters},
        {"name": "E", "bus": 3, "model": "rotor"},
        *more,
    ]
    tables = network((3, 1, 3, 1), [(1, 2, 0.1), (3, 4, 0.1)], {1: 1, 3: 1}, (1, 3))
    X = 0.1 * np.eye(5)  # on (uD, uQ, yD, yQ, the frame's speed), where the angle is (uQ - yQ) / 2
    X[[0, 2, 1, 4, 3, 4], [2, 0, 4, 1, 4, 3]] = 1, 1, -0.5, -0.5, 0.5, 0.5
    return kras.Certificate(
        kras.load_study({"network": tables, "device": devices}),
        EPSILON,
        (),
        dict.fromkeys("DE", (np.eye(1), X)),
        frames=(Frame(1.0, {1: 1.0}), Frame(1.0, {3: 1.0})),
        turns=dict.fromkeys("DE", np.ones(1)),
    )


def assert_refused(forged, words, load=None):
    verdict = kras.check(forged, load)
    assert not verdict.certified and words in verdict.reason, verdict.reason


def assert_certified(true, load=None):
    verdict = kras.check(true, load)
    assert verdict.certified, verdict.reason


def growth(study, load=1.0):
    """The largest real part of an eigenvalue."""
    return kras.eigenvalues(study, load).max_real
