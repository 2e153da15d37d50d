"""The way past harmless zero modes: their integrators leak, so that a certificate can exist.

That changes the model. So a verdict also needs every eigenvalue of the model without the leak.
"""

import dataclasses
from collections import defaultdict

import numpy as np

from kras.errors import counted, quoted
from kras.grid.network import Network
from kras.system.equations import Points
from kras.system.leaky_devices import with_leak
from kras.system.linear_model import leak_of, linear_models, with_leak_rate
from kras.system.requirement import STABLE, Requirement
from kras.system.spectrum import describe, spectrum_of
from kras.system.steady import SteadyStates, follow
from kras.system.study import Study
from kras.system.subsystem import at_rest
from kras.system.zero_modes import without_harmless_zeros
from kras.tables import Table

_FASTEST_LEAK = 1.0  # 1/s; a faster one would reach the electromechanical modes
_TRACE = 1e-8  # 1/s
_AT_REST = 1e-12  # of the size of an equation's terms
_MOST_STATES = 8000  # for the dense eigenvalues that a verdict then needs


def with_leaks(study: Study, table: Table) -> Study:
    """Applies the key `integrator_leak` of the study's `table`, if it has one, and notes what changed."""
    rate = table.number("integrator_leak", 0.0, "not negative")
    if rate > _FASTEST_LEAK:
        table.fail("integrator_leak", f"'integrator_leak' is at most {_FASTEST_LEAK:g} /s; 0.01 is usual")
    if not rate:
        return study
    zeros = without_harmless_zeros(linear_models(study, study.equations.nominal)[0]).zeros
    leaking = defaultdict(list)
    for device, state in (pair for zero in zeros for pair in zero.states):
        leaking[device].append(state)
    if not leaking:
        return study
    placed = dict(study.by_name)
    for name, states in leaking.items():
        old = placed[name]
        voltage = complex(study.flow.voltage[study.network.row[old.bus]])
        new = at_rest(name, old.bus, with_leak(old.device, states, rate), voltage, old.power)
        placed[name] = dataclasses.replace(old, device=new.device, point=new.point)
    labels = [label for zero in zeros for label in zero.state_labels]
    count = sum(zero.count for zero in zeros)
    note = (
        f"Set aside: {count} zero {'mode' if count == 1 else 'modes'} of integrators that share an error or "
        f"that nothing reads. To that end a leak of {rate:g} /s was added to {counted(labels, 'state')}. "
        "That changes the model: regions, proofs and simulations are of the model with the leak. "
        "Each certified operating point is also checked without it, by all its eigenvalues."
    )
    return dataclasses.replace(
        study,
        subsystems=tuple(placed.values()),
        balance=study.balance and placed[study.balance.name],
        notes=tuple(dict.fromkeys([*study.notes, note])),
    )


def own_steady_state(study: Study, point: Points, network: Network | None = None) -> Points | None:
    """The steady state of the model without the leak that belongs to `point`, if one is found.

    With fixed set-points a leaking integrator leaves an error, so the leak is faded out. A trace of it stays,
    which shares the work among integrators of one error by their gains, as their own dynamics do.
    """
    rate = leak_of(study)
    if not rate:
        return point
    equations = study.equations.on(network or study.network)
    plain = with_leak_rate(equations, point, 0.0)
    drifting = np.abs(equations.residual(plain)[0]) > _AT_REST * equations.sizes
    # A state that nothing reads may drift for ever, so its device keeps its leak.
    unread = abs(equations.jacobian(plain)).sum(axis=0) == 0 if drifting.any() else drifting
    if not np.any(drifting & ~unread):
        return point
    spared = [
        subsystem.name
        for subsystem, entries in equations.entries.items()
        if np.any(unread[entries]) and not np.any((drifting & ~unread)[entries])
    ]
    steady = SteadyStates(equations, study.balance if equations is study.equations else None)

    def attempt(start: Points, share: float) -> Points | None:
        faded = rate * (_TRACE / rate) ** share
        return steady.from_start(with_leak_rate(equations, start, faded, spared))

    found = follow(point, 1.0, attempt, 1.0)
    return None if found is None or steady.with_balance(found, np.ones(1, bool))[0] else found


def hidden_by_leak(
    study: Study, point: Points, network: Network | None = None, requirement: Requirement = STABLE
) -> str:
    """Why a certificate of the study's model says nothing of the user's own at this point, or "".

    A leak is a little damping, so it could make a mode decay that does not. It could also keep an
    integrator from running into a limit.
    """
    if not leak_of(study):
        return ""
    if study.equations.states > _MOST_STATES:
        return (
            f"a study with integrator_leak needs all its eigenvalues, and so at most {_MOST_STATES:,} states"
        )
    if (own := own_steady_state(study, point, network)) is None:
        return "without the integrators' leak, no steady state was found"
    if limited := study.equations.past_limits(own)[0]:
        return f"without the integrators' leak, {quoted(limited[0].name)} is at or past a limit"
    for model in linear_models(study, own, network):
        spectrum = spectrum_of(study, model, dense=True)
        if not spectrum.meets(requirement):
            mode = describe(spectrum.worst(requirement))
            return f"without the integrators' leak, the grid has the eigenvalue {mode}"
    return ""
