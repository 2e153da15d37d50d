"""The way past harmless zero modes: their integrators leak, so that a certificate can exist.

That changes the model. So a verdict also needs every eigenvalue of the model without the leak.
"""

import dataclasses
from collections import defaultdict

from kras.errors import counted
from kras.grid.network import Network
from kras.system.equations import Points
from kras.system.leaky_devices import with_leak
from kras.system.linear_model import leak_of, linear_models
from kras.system.requirement import STABLE, Requirement
from kras.system.spectrum import describe, spectrum_of
from kras.system.study import Study
from kras.system.subsystem import at_rest
from kras.system.zero_modes import without_harmless_zeros
from kras.tables import Table

_FASTEST_LEAK = 1.0  # 1/s; a faster one would reach the electromechanical modes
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


def hidden_by_leak(
    study: Study, point: Points, network: Network | None = None, requirement: Requirement = STABLE
) -> str:
    """Why a certificate of the study's model says nothing of the user's own at this point, or "".

    A leak is a little damping, so it could make a mode decay that does not.
    """
    if not leak_of(study):
        return ""
    if study.equations.states > _MOST_STATES:
        return (
            f"a study with integrator_leak needs all its eigenvalues, and so at most {_MOST_STATES:,} states"
        )
    for model in linear_models(study, point, network):
        spectrum = spectrum_of(study, model, dense=True)
        if not spectrum.meets(requirement):
            mode = describe(spectrum.worst(requirement))
            return f"without the integrators' leak, the grid has the eigenvalue {mode}"
    return ""
