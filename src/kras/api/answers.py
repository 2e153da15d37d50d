"""The public functions that need no solver."""

from kras.errors import InputError, notify, quoted
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.study_file import StudySource, load_study
from kras.system.cases import steady_state, why_missing
from kras.system.equations import Points
from kras.system.leaks import own_steady_state
from kras.system.loading import load_rule
from kras.system.multistart import Equilibrium, search_equilibria
from kras.system.spectrum import Spectrum, spectrum_at
from kras.system.study import Case, Study
from kras.system.true_models import limit_reached
from kras.verify.recheck import Verdict, recheck


def check(certificate: CertificateSource, load: float | None = None, *, seconds: float = 30.0) -> Verdict:
    """Rechecks `certificate` in float64, with no solver, and returns the verdict.

    It checks the matrices and every operating point that the certificate claims, or else the load scale
    `load`. A range of loads that the certificate calls proved is proved again, within `seconds`.
    """
    certificate = as_certificate(certificate)
    verdict = recheck(certificate, load)
    if load is not None or certificate.claims.proved_loads is None:
        return verdict
    from kras.proof.records import with_proof_repeated

    return with_proof_repeated(certificate, verdict, seconds)


def eigenvalues(
    study: StudySource,
    load: float = 1.0,
    *,
    dispatch: bool | None = False,
    dispatch_limits: bool | str = "on",
) -> Spectrum:
    """Returns the spectrum of `study` at the load scale `load`.

    Every set-point stays fixed, unless generation follows the load with `dispatch`. None chooses as `run`
    does. With `dispatch_limits` "off", the generators may then pass their limits.
    """
    study = load_study(study)
    return spectrum_at(study, loaded_state(study, load, dispatch, dispatch_limits)[1])


def loaded_state(
    study: Study, load: float, dispatch: bool | None, dispatch_limits: bool | str
) -> tuple[Case, Points]:
    """The case that a user's options mean, and its steady state, for finding modes at."""
    study.require_dynamics("find eigenvalues of")
    case = Case(load, load_rule(study, dispatch, dispatch_limits=dispatch_limits))
    _, point = steady_state(study, case)
    if point is None:
        raise InputError(f"{study.name}: {why_missing(study, case)}")
    if (point := own_steady_state(study, point)) is None:
        raise InputError(f"{study.name}: without the integrators' leak, no steady state was found {case}")
    for subsystem in study.equations.past_limits(point)[0]:
        if subsystem.structure.states:
            (parameters,), (z,) = study.equations.local(subsystem, point)
            fault = limit_reached(subsystem, parameters, z) or "is at or past a limit"
            notify(f"{quoted(subsystem.name)} {fault}. The eigenvalues leave that out, and may be wrong")
    return case, point


def find_equilibria(study: StudySource, starts: int | None = None, seed: int = 0) -> list[Equilibrium]:
    """Looks for equilibria of `study` by Newton's method, from a number of random `starts` drawn with `seed`.

    It returns the power flow's first, then the other stable ones, then the unstable ones. It may miss some.
    """
    return search_equilibria(load_study(study), starts, seed)
