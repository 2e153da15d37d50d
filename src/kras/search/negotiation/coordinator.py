"""The coordinator's program. It holds the network, and saves its state before each request."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from kras.analysis.contract_screening import ContractJudge
from kras.certificate.claims import Claims, OwnEquilibrium
from kras.certificate.contract import Contract, OperatingBox
from kras.certificate.model import Certificate
from kras.devices.source import Source, SourceBehindImpedance
from kras.errors import InputError, quoted, some
from kras.formats.contract_folder import Contracts, OperatorsGrid, read_folder, read_statements
from kras.grid.network import Network
from kras.inequality.port import Port
from kras.search import policy
from kras.search.budget import Budget
from kras.search.contract_rounds import LARGEST_X
from kras.search.contracts import SAME_POINT, draft_contract, is_framed, nominal_point
from kras.search.coverage import Coverage
from kras.search.filters import FASTER_THAN_THE_DECAY
from kras.search.negotiation.mailbox import Mailbox, Missing, checksum
from kras.search.negotiation.state import SavedState
from kras.search.networks import NetworkScenarios
from kras.search.solvers.admm.coordinator import Coordinator
from kras.search.solvers.admm.iteration import Ending, iterate
from kras.search.solvers.admm.messages import Offer, Request
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.coupling import Coupling
from kras.system.frames import FRAME_GAIN
from kras.system.load_rule import LoadRule
from kras.system.requirement import Requirement
from kras.system.stand_ins import rated_frames, stand_ins
from kras.tables import Table

_ONE_POLE, _TWO_POLES = (4.0,), (1.0, 6.0)  # rad/s, around the swings. The coordinator knows no mode.
Poles = tuple[float, ...]
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Negotiation:
    """What the coordinator's `negotiate` came to. `certified` is of the power flow, on the owners' word."""

    certified: bool
    reason: str
    iterations: int = 0
    contracts: dict[str, Contract] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terms:
    """What the coordinator asks. `loads` is the loads' law, and `poles` None leaves the filters to it."""

    owners: int
    loads: dict[str, Any]
    requirement: Requirement
    poles: Poles | None
    admm: AdmmOptions


class _GaveUp(Exception):
    """The negotiation is over, and the owners are told why."""


class NegotiatingCoordinator:
    """Agrees on a contract for each device at the power flow of `network`."""

    def __init__(self, mailbox: Mailbox, network: Network, name: str, terms: Terms) -> None:
        self._mailbox, self._network, self._name, self._terms = mailbox, network, name, terms
        self._devices: dict[str, list[str]] = {}  # the names under contract, by the owner's ID
        self._progress: SavedState | None = None

    def run(self) -> Negotiation:
        """After a silence it can be started again, and goes on where it was."""
        try:
            return self._negotiate()
        except Missing as lack:
            reason = f"{lack}. The same command goes on from here"
        except _GaveUp as error:
            self._tell_of_the_end(reason := str(error))
        except Exception as error:  # or the owners would wait for nothing
            self._tell_of_the_end(str(error) or type(error).__name__)
            raise
        done = self._progress and self._progress.iterations + len(self._progress.load().get("history", ()))
        return Negotiation(False, reason, done or 0)

    def _negotiate(self) -> Negotiation:
        grid = self._grid(self._mailbox.wait(self._announcements))
        self._progress = progress = SavedState(self._mailbox, checksum([grid.entries, repr(self._terms)]))
        if not progress.agreed:
            self._agree(self._with_frames(grid), progress).save(self._mailbox.folder)
            progress.agreed = True
            progress.save()
        agreed = read_folder(self._mailbox.folder)
        digests = {name: {"digest": contract.digest} for name, contract in agreed.contracts.items()}
        self._exchange({"step": "comply"}, digests, lambda answer: None)
        judge = ContractJudge(agreed, *read_statements(self._mailbox.folder))
        assert agreed.grid is not None
        ((certified, _, reason),) = judge.verdicts(next(OwnEquilibrium().points(agreed.grid.study)))
        reason = f"the power flow's equilibrium, {reason}" if certified else reason
        return Negotiation(certified, reason, progress.iterations, agreed.contracts, judge.notes)

    def _announcements(self) -> dict[str, Table]:
        found = {
            one: table for one in self._mailbox.owners() if (table := self._mailbox.read(f"owner-{one}"))
        }
        listed = [Table(item, one.place) for one in found.values() for item in one.list("devices")]
        if len(found) >= self._terms.owners:
            return found
        taken = {device.integer("bus") for device in listed}
        lack = f"{len(found)} of the {self._terms.owners} owners have announced their devices"
        if open_buses := sorted(set(self._network.generators.bus.tolist()) - taken):
            lack += f", and none has one for the generation at bus {some(open_buses)}"
        raise Missing(lack)

    def _grid(self, announcements: Mapping[str, Table]) -> OperatorsGrid:
        if len(announcements) > self._terms.owners:
            files = some((one.place("") for one in announcements.values()), 20)
            raise InputError(f"there are more than {self._terms.owners} owners: {files}")
        devices = []
        for owner, announcement in announcements.items():
            listed = [Table(item, announcement.place) for item in announcement.list("devices")]
            self._devices[owner] = [one.text("name") for one in listed if "is" not in one]
            devices += listed
        devices.sort(key=lambda one: (one.integer("bus"), one.text("name")))  # however the owners share them
        stated = [one.number("frequency", None, "positive") for one in announcements.values()]
        public = {
            "frequency": next(filter(None, [self._network.frequency, *stated]), None),
            "loads": self._terms.loads,
            "notes": list(self._network.notes),
            "devices": [one.entries for one in devices],
        }
        return OperatorsGrid.of(self._name, self._network, public, LoadRule(True, limits=True))

    def _drafts(self, grid: OperatorsGrid, poles: Poles) -> dict[str, Contract]:
        drafts = {}
        for device in stand_ins(grid.study):
            nominal = nominal_point(grid, device)
            reach = SAME_POINT * np.array([1, 1, 1, not is_framed(grid, device)])
            box = OperatingBox(nominal, nominal - reach, nominal + reach)
            drafts[device.name] = draft_contract(grid, device, poles, box, self._terms.requirement)
        return drafts

    def _with_frames(self, grid: OperatorsGrid) -> OperatorsGrid:
        """Tells each owner its operating points, and hears whether its devices turn with their ports."""
        study = grid.study
        asked = {name: {"contract": _terms_of(draft)} for name, draft in self._drafts(grid, ()).items()}
        turns = self._exchange({"step": "place"}, asked, lambda answer: answer.flag("turns"))
        fixing = [one for one in study.subsystems if isinstance(one.device, Source | SourceBehindImpedance)]
        fixing += [one for one in stand_ins(study) if not turns[one.name]]
        free, fixed = (
            {study.network.island_of(one.bus) for one in own} for own in (stand_ins(study), fixing)
        )
        gain = max(FRAME_GAIN, FASTER_THAN_THE_DECAY * self._terms.requirement.decay)
        return dataclasses.replace(grid, frames=rated_frames(study, free - fixed, gain))

    def _agree(self, grid: OperatorsGrid, progress: SavedState) -> Contracts:
        choices = [self._terms.poles] if self._terms.poles is not None else self._pole_choices(grid)
        trouble = "it had given up before"
        for poles in choices[progress.choice :]:
            drafts = self._drafts(grid, poles)
            ending, scales, blame = self._iterate(grid, drafts, progress)
            progress.iterations += len(ending.history)
            if not ending.trouble:
                return Contracts(True, "", _contracts(drafts, ending, scales), grid=grid)
            worst = some(
                quoted(list(drafts)[k]) for k in np.argsort(-blame)[:4] if blame[k] >= blame.max() / 4
            )
            trouble = f"{ending.trouble}; the devices that limit it most are {worst}"
            progress.choice += 1
            progress.save()
        self._mailbox.discard("coordinator")
        raise _GaveUp(f"ADMM stopped, because {trouble}. This does not show that the grid is unstable")

    def _pole_choices(self, grid: OperatorsGrid) -> list[Poles]:
        """A grid that needs a frame is one of machines, and those nearly always need filters."""
        least = FASTER_THAN_THE_DECAY * self._terms.requirement.decay
        count, framed = len(stand_ins(grid.study)), bool(grid.frames)
        choices: list[Poles] = [] if framed else [()]
        if count * Port(2, framed).unknowns <= policy.MOST_FOR_A_SECOND_FILTER:
            return [*choices, tuple(pole + least for pole in _TWO_POLES)]
        return [*choices, tuple(pole + least for pole in _ONE_POLE)]

    def _iterate(
        self, grid: OperatorsGrid, drafts: Mapping[str, Contract], progress: SavedState
    ) -> tuple[Ending, np.ndarray, np.ndarray]:
        """How ADMM ended, the units of each port's entries, and each device's share in a failure."""
        turning = [name for name, draft in drafts.items() if draft.framed]
        port = Port(len(next(iter(drafts.values())).filters), bool(grid.frames), terminal=True)
        blank = Certificate(grid.study, 0.0, (), {}, frames=grid.frames)
        flow = Coverage(blank, Claims(), next(OwnEquilibrium().points(grid.study)))
        listed, only = stand_ins(grid.study), np.zeros(1, int)
        (ports,) = NetworkScenarios(
            flow, listed, port, np.ones((1, 1)), only, turning=turning, scaled=True
        ).networks
        coupling = Coupling.of(ports, port.filters)
        coordinator = Coordinator(coupling, self._terms.admm, exact=False)

        def offer_in(answer: Table) -> Offer:
            X = answer.array("X", coupling.port, coupling.port)
            return Offer((X + X.T) / 2, answer.number("slack", -np.inf))

        def ask(requests: list[Request]) -> list[Offer]:
            asked = {
                name: {
                    "contract": _terms_of(draft),
                    "scales": own.tolist(),
                    "Z": one.Z.tolist(),
                    "Y": one.Y.tolist(),
                }
                for (name, draft), own, one in zip(drafts.items(), ports.units, requests, strict=True)
            }
            common = {"step": "offer", "rho": requests[0].rho, "t_max": self._terms.admm.t_max}
            offers = self._exchange(common, asked, offer_in)
            return [offers[name] for name in drafts]

        try:
            ending = iterate(coordinator, ask, progress, Budget())
        except np.linalg.LinAlgError:
            ending = Ending([], trouble="its arithmetic broke down")
        return ending, ports.units, coordinator.blame

    def _exchange(
        self, common: dict[str, Any], asked: Mapping[str, Any], read: Callable[[Table], Answer]
    ) -> dict[str, Answer]:
        """Sends each owner what is `asked` of its devices, and waits until it can `read` every answer."""
        waiting = {
            owner: self._mailbox.send(
                f"to-{owner}", common | {"devices": {name: asked[name] for name in names}}
            )
            for owner, names in self._devices.items()
        }
        answers: dict[str, Answer] = {}

        def look() -> dict[str, Answer]:
            for owner, request in list(waiting.items()):
                if (reply := self._mailbox.read(f"from-{owner}")) and reply.get("answers") == request:
                    if "refused" in reply:
                        self._mailbox.discard(f"from-{owner}")
                        name = quoted(reply.get("refused"))
                        raise _GaveUp(
                            f"the owner of {name} cannot take part with it; its own program says why"
                        )
                    own = reply.table("devices")
                    answers.update({name: read(own.table(name)) for name in self._devices[owner]})
                    del waiting[owner]
            if waiting:
                owners = (
                    f"{one} (of {some(map(quoted, self._devices[one]), 3) or 'no device'})" for one in waiting
                )
                raise Missing(f"there is no answer from owner {some(owners)}")
            return answers

        return self._mailbox.wait(look)

    def _tell_of_the_end(self, reason: str) -> None:
        for owner in self._mailbox.owners():
            with contextlib.suppress(InputError):
                if announcement := self._mailbox.read(f"owner-{owner}"):
                    end = {"step": "end", "run": announcement.text("run"), "reason": reason}
                    self._mailbox.send(f"to-{owner}", end)
                    self._mailbox.discard(f"owner-{owner}")  # it may come back with other devices


def _terms_of(draft: Contract) -> dict[str, Any]:
    return {key: value for key, value in draft.entries().items() if key != "X"}


def _contracts(drafts: Mapping[str, Contract], ending: Ending, scales: np.ndarray) -> dict[str, Contract]:
    """The accepted offers, back in the ports' own units."""
    supplies = {}
    for (name, draft), offer, accepted, own in zip(
        drafts.items(), ending.offers, ending.acceptances, scales, strict=True
    ):
        every = np.tile(own, 1 + len(draft.filters))
        used = np.flatnonzero(np.arange(len(every)) % len(own) < draft.layout.entries)
        supplies[name] = (accepted.weight * offer.X / np.outer(every, every))[used[:, None], used]
    factor = LARGEST_X / max(np.abs(X).max() for X in supplies.values())
    return {name: dataclasses.replace(drafts[name], X=factor * X) for name, X in supplies.items()}
