"""The public functions that need no solver."""

from kras.errors import InputError, notify, quoted, some
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.study_file import StudySource, load_study
from kras.system.cases import no_equilibrium, steady_state
from kras.system.multistart import Equilibrium, search_equilibria
from kras.system.spectrum import Spectrum, spectrum_at
from kras.system.study import Case, LoadRule
from kras.verify.recheck import Verdict, recheck


def check(certificate: CertificateSource, load: float | None = None) -> Verdict:
    """Rechecks `certificate` in float64, with no solver, and returns the verdict.

    It checks the matrices and every operating point that the certificate claims, or else the load scale
    `load`.
    """
    return recheck(as_certificate(certificate), load)


def eigenvalues(study: StudySource, load: float = 1.0, *, dispatch: bool = False) -> Spectrum:
    """Returns the spectrum of `study` at the load scale `load`.

    With `dispatch`, generation follows the load.
    """
    study = load_study(study)
    study.require_dynamics("find eigenvalues of")
    _, point = steady_state(study, Case(load, LoadRule(dispatch)))
    if point is None:
        raise InputError(f"{study.name}: {no_equilibrium(study, f'at load scale {load:g}')}")
    if limited := [
        quoted(subsystem.name)
        for subsystem in study.equations.past_limits(point)[0]
        if subsystem.structure.states
    ]:
        notify(f"{some(limited)} is at or past a limit, and the eigenvalues leave its limiter out")
    return spectrum_at(study, point)


def find_equilibria(study: StudySource, starts: int | None = None, seed: int = 0) -> list[Equilibrium]:
    """Looks for equilibria of `study` by Newton's method, from a number of random `starts` drawn with `seed`.

    It returns the power flow's first, then the other stable ones, then the unstable ones. It may miss some.
    """
    return search_equilibria(load_study(study), starts, seed)
