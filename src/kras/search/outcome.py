"""How a search ended."""

from dataclasses import dataclass, field, replace
from enum import Enum

from kras.certificate.matrix_set import Piece
from kras.certificate.model import Certificate, Evidence, evidence_table
from kras.search.policy import CertificateForm
from kras.tabular import Tabular
from kras.verify.recheck import passed


class SearchStatus(Enum):
    """Only `UNSTABLE` and `UNDERDAMPED` say anything against the grid."""

    CERTIFIED = "certified"
    UNSTABLE = "unstable"  # a mode does not decay
    UNDERDAMPED = "underdamped"  # every mode decays, but one misses the requirement
    NO_STEADY_STATE = "no steady state"
    NO_MODEL = "no model"  # a limiter acts, or a model cannot be trusted there
    INFEASIBLE = "infeasible"  # the solver showed that no matrices of that form fit
    GAVE_UP = "gave up"
    FAILED_RECHECK = "failed the recheck"
    OUT_OF_TIME = "out of time"
    TOO_LARGE = "too large"


class NoCertificate(Exception):
    """None can exist, or none can be looked for. The message is the reason."""

    def __init__(self, status: SearchStatus, reason: str) -> None:
        super().__init__(status, reason)
        self.outcome = SearchOutcome(status, reason)


@dataclass(frozen=True)
class Result(Tabular):
    """What `certify` found. `certificate` is None unless it passed the recheck, and `reason` says why.

    `status` is that in a word or two, and `limiting` names the subsystems that held the search back most.
    `iterations` counts the solver's steps, and `rounds` its solves. `history` has a row for each ADMM
    iteration: the residuals r and s, and the least slack.
    """

    certified: bool
    reason: str
    certificate: Certificate | None = field(default=None, repr=False)
    method: str = "none"
    iterations: int = 0
    rounds: int = 0
    history: tuple[tuple[float, float, float], ...] = field(default=(), repr=False)
    status: str = field(default="", repr=False)
    limiting: tuple[str, ...] = field(default=(), repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        """Each claim with its evidence, or else the reason."""
        return evidence_table(self.certificate.evidence if self.certificate else (), self.reason)


@dataclass(frozen=True)
class SearchOutcome:
    """Of one attempt or of several. `status` says whether all that was asked is covered.

    What passed the recheck is a whole `certificate`, or `pieces` with their `evidence`. There may be pieces
    for a part, whatever the status.
    """

    status: SearchStatus = SearchStatus.CERTIFIED
    reason: str = ""
    certificate: Certificate | None = None
    pieces: tuple[Piece, ...] = ()
    evidence: tuple[Evidence, ...] = ()
    limiting: tuple[str, ...] = ()
    form: CertificateForm = CertificateForm()
    method: str = "none"
    iterations: int = 0
    rounds: int = 0
    history: tuple[tuple[float, float, float], ...] = ()

    @property
    def certified(self) -> bool:
        return self.status is SearchStatus.CERTIFIED

    def then(self, later: "SearchOutcome") -> "SearchOutcome":
        """The later one's word, with the pieces and the effort of both."""
        return replace(
            later,
            pieces=self.pieces + later.pieces,
            evidence=self.evidence + later.evidence,
            iterations=self.iterations + later.iterations,
            rounds=self.rounds + later.rounds,
        )

    def beside(self, other: "SearchOutcome") -> "SearchOutcome":
        """For two parts of one request: it fails where either does."""
        both = self.then(other)
        if other.certified and not self.certified:
            return replace(both, status=self.status, reason=self.reason, limiting=self.limiting)
        return both

    def with_pieces(self, more: "SearchOutcome") -> "SearchOutcome":
        """This certificate with the pieces that `more` found, whatever else `more` missed."""
        certificate = self.certificate
        assert certificate is not None
        if not more.pieces:
            return self
        evidence = certificate.evidence + more.evidence
        certificate = replace(certificate, pieces=certificate.pieces + more.pieces, evidence=evidence)
        claims = list({item.claim: item for item in evidence[1:]}.values())
        return replace(
            self,
            certificate=certificate,
            reason=passed(certificate, claims),
            iterations=self.iterations + more.iterations,
            rounds=self.rounds + more.rounds,
        )

    def as_result(self) -> Result:
        """As a user gets it."""
        return Result(
            self.certified,
            self.reason,
            self.certificate if self.certified else None,
            self.method,
            self.iterations,
            self.rounds,
            self.history,
            self.status.value,
            self.limiting,
        )


OUT_OF_TIME = SearchOutcome(SearchStatus.OUT_OF_TIME, "the time ran out; --seconds gives more")
