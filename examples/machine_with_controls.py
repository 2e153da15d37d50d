"""A device of one's own: a flux-decay machine with a fast exciter and a governor.

Use it with: kras run examples/own_device.toml --models examples/machine_with_controls.py -o out
"""

import jax.numpy as jnp

import kras


def stator(x, u, p):
    """The voltage and the current in the rotor's frame."""
    cosine, sine = jnp.cos(x[0]), jnp.sin(x[0])
    Vd, Vq = cosine * u[0] + sine * u[1], cosine * u[1] - sine * u[0]
    return Vd, Vq, -Vq / p.xq, (Vd - x[2]) / p.xd1


def f(x, u, p):
    _, omega, E, Ef, Pm = x
    Vd, Vq, Id, Iq = stator(x, u, p)
    return [
        omega,
        (Pm - p.D * omega - Vd * Id - Vq * Iq) / p.M,
        (Ef - E + (p.xd - p.xd1) * Iq) / p.Td0,
        (p.KA * (p.Vref - jnp.sqrt(Vd**2 + Vq**2)) - Ef) / p.TA,
        (p.Pref - omega / p.R - Pm) / p.TG,
    ]


def h(x, u, p):
    """A voltage port gives minus the current that it injects."""
    _, _, Id, Iq = stator(x, u, p)
    cosine, sine = jnp.cos(x[0]), jnp.sin(x[0])
    return [sine * Iq - cosine * Id, -sine * Id - cosine * Iq]


kras.register_model(
    "controlled machine",
    f,
    h,
    states=["delta", "omega", "E", "Ef", "Pm"],
    parameters=["M", "D", "Td0", "xd", "xd1", "xq", "KA", "TA", "R", "TG", "Efmax"],
    setpoints=["Vref", "Pref"],
    limits=lambda x, u, p: [p.Efmax - x[3], x[3] + p.Efmax],
)
