"""The shipped example's machine with a textbook governor dead band.

With db = 0 the dead band is the identity.
"""

import jax.numpy as jnp

import kras


def stator(x, u, p):
    c, s = jnp.cos(x[0]), jnp.sin(x[0])
    Vd, Vq = c * u[0] + s * u[1], c * u[1] - s * u[0]
    return Vd, Vq, -Vq / p.xq, (Vd - x[2]) / p.xd1


def h(x, u, p):
    _, _, Id, Iq = stator(x, u, p)
    c, s = jnp.cos(x[0]), jnp.sin(x[0])
    return [s * Iq - c * Id, -s * Id - c * Iq]


def model(name, band):
    def f(x, u, p):
        _, omega, E, valve, Pm = x
        Vd, Vq, Id, Iq = stator(x, u, p)
        return [
            omega,
            (Pm - p.D * omega - Vd * Id - Vq * Iq) / p.M,
            (p.Ef - E + (p.xd - p.xd1) * Iq) / p.Td0,
            (p.Pref - band(omega, p.db) / p.R - valve) / p.TG,
            (valve - Pm) / p.TG,
        ]

    def at_rest(V, I, p):
        import cmath

        delta = cmath.phase(V + 1j * p.xq * I)
        v, i = (z * cmath.rect(1, -delta) for z in (V, I))
        E, P = v.real - p.xd1 * i.imag, (v * i.conjugate()).real
        return [delta, 0, E, P, P], {"Ef": E - (p.xd - p.xd1) * i.imag, "Pref": P}

    kras.register_model(
        name,
        f,
        h,
        states=["delta", "omega", "E", "valve", "Pm"],
        parameters=["M", "D", "Td0", "xd", "xd1", "xq", "R", "TG", "db"],
        setpoints=["Ef", "Pref"],
        at_rest=at_rest,
    )


model("band", lambda w, db: jnp.sign(w) * jnp.maximum(jnp.abs(w) - db, 0))
model("plain", lambda w, db: w)
