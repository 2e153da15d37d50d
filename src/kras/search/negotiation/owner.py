"""An owner's program. It keeps no state: each answer follows from the request and its own devices alone."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.analysis.compliance import Compliance, check_compliance, device_under
from kras.certificate.contract import Contract
from kras.devices.base import Base, Load
from kras.devices.catalogue import build_device
from kras.errors import InputError, quoted
from kras.formats.contract_file import (
    CONTRACT_ENDING,
    STATEMENT_ENDING,
    contract_from,
    file_name,
    load_contract,
)
from kras.formats.contract_folder import plain_file
from kras.formats.owner_file import OwnerFile
from kras.search.device_side import DeviceSide
from kras.search.negotiation.mailbox import Mailbox, Missing, checksum, owner_id
from kras.search.outcome import NoCertificate
from kras.search.solvers.admm.messages import Request
from kras.search.solvers.admm.owner import Owner
from kras.system.lone_device import turns_with_its_port
from kras.system.stand_ins import NETWORK_KINDS, PLACE_KEYS, public_entries
from kras.tables import Table

STEPS = ("place", "offer", "comply", "end")
_SECONDS_FOR_A_PROOF = 5.0  # of a box that is little more than a point
_ANY_FREQUENCY = 60.0  # a device's kind of port and its rating do not depend on it


@dataclass(frozen=True)
class OwnersResult:
    """What an owner's `negotiate` came to. `devices` says of each whether it complies with its contract."""

    complies: bool
    reason: str
    devices: dict[str, bool] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class NegotiatingOwner:
    """Answers the coordinator's requests for the devices of one file, with the CVXPY `solver`."""

    def __init__(self, mailbox: Mailbox, file: OwnerFile, solver: str) -> None:
        self._mailbox, self._file, self._solver = mailbox, file, solver
        self._id = owner_id(file.devices)
        self._run = secrets.token_hex(8)  # so that the end of an earlier negotiation is not taken for its own
        self._names = [name for name, keys in file.devices.items() if keys["model"] not in NETWORK_KINDS]
        self._compiled: dict[str, tuple[str, Owner]] = {}
        self._answered = ""

    def run(self) -> OwnersResult:
        """Until it has checked its contracts, the coordinator has given up, or nothing comes."""
        devices = [self._announced(name) for name in self._file.devices]
        announcement = {"run": self._run, "frequency": self._file.rules["frequency"], "devices": devices}
        self._mailbox.send(f"owner-{self._id}", announcement)
        while True:
            try:
                request = self._mailbox.wait(self._next_request)
            except Missing as lack:
                return OwnersResult(False, str(lack))
            self._answered, step = request.text("checksum"), request.text("step")
            if step == "end":
                return OwnersResult(False, f"the coordinator gave up: {request.text('reason')}")
            answers, checks = {}, {}
            for name in self._names:
                try:
                    if step == "comply":
                        answers[name], checks[name] = dict[str, Any](), self._comply(name)
                    else:
                        answers[name] = self._answer(name, step, request)
                except Exception as error:  # or the others would wait for nothing
                    self._send({"refused": name})
                    if not isinstance(error, NoCertificate):
                        raise
                    return OwnersResult(False, error.outcome.reason)
            self._send({"devices": answers})
            if step == "comply":
                return self._result(checks)

    def _send(self, entries: dict[str, Any]) -> None:
        self._mailbox.send(f"from-{self._id}", {"answers": self._answered, **entries})

    def _announced(self, name: str) -> dict[str, Any]:
        table, file = self._file.table(name), self._file
        table.integer("bus")
        if "adds" in table:
            table.fail("adds", "a negotiation is about the network as it is, so no device can add a plant")
        device = build_device(table.without(*PLACE_KEYS), Base(file.base_mva, _ANY_FREQUENCY))
        if table.get("model") in NETWORK_KINDS:
            own_base = {"mva": file.base_mva} if "x" in table or "r" in table else {}
            return public_entries({**own_base, **table.entries}, device.port)
        if isinstance(device, Load):
            table.fail("model", "a device that follows the load's factor can have no contract")
        return public_entries(table.entries, device.port, file.base_mva * float(device.rating))

    def _next_request(self) -> Table:
        request = self._mailbox.read(f"to-{self._id}")
        if request is None or request.text("checksum") == self._answered:
            raise Missing(f"the coordinator has sent nothing new to {self._mailbox.folder}")
        if request.text("step", choices=STEPS) == "end" and request.get("run") != self._run:
            raise Missing(f"the coordinator of {self._mailbox.folder} has not started again")
        return request

    def _answer(self, name: str, step: str, request: Table) -> dict[str, Any]:
        asked = request.table("devices").table(name)
        terms = asked.table("contract")
        if terms.text("name") != name:
            terms.fail("name", f"it is not the contract of {quoted(name)}")
        if step == "place":
            (device,) = device_under(contract_from(terms, draft=True), self._file).subsystems
            return {"turns": turns_with_its_port(device)}
        setting = checksum([terms.entries, asked.get("scales"), request.get("t_max")])
        if self._compiled.get(name, ("",))[0] != setting:
            self._compiled[name] = setting, self._compile(contract_from(terms, draft=True), asked, request)
        size = len(asked.list("scales")) * (1 + len(terms.list("filters")))
        Z, Y = asked.array("Z", size, size), asked.array("Y", size, size)
        offer = self._compiled[name][1].offer(Request(Z, Y, request.number("rho", sign="positive")))
        return {"X": offer.X.tolist(), "slack": offer.slack if np.isfinite(offer.slack) else None}

    def _compile(self, draft: Contract, asked: Table, request: Table) -> Owner:
        """The scales are the coordinator's units for the port, which make both sides' numbers alike."""
        scales = asked.array("scales", None)
        if not (draft.layout.entries <= len(scales) <= 5 and np.all(scales > 0)):
            asked.fail("scales", "'scales' must hold a positive number for each entry of the port")
        scales[2:4] *= draft.base_mva / self._file.base_mva
        own = draft.on_base(self._file.base_mva)
        side = DeviceSide(device_under(draft, self._file), own, own.box.nominal[None], 1, scales)
        return Owner(side.scenarios.problems(), request.number("t_max", sign="positive"), self._solver)

    def _comply(self, name: str) -> Compliance:
        folder = self._mailbox.folder
        contract = load_contract(path := plain_file(folder / file_name(name, CONTRACT_ENDING)))
        if contract.name != name:
            raise InputError(f"{path}: it is not the contract of {quoted(name)}")
        found = check_compliance(contract, self._file, samples=0, seconds=_SECONDS_FOR_A_PROOF)
        found.statement.save(plain_file(folder / file_name(name, STATEMENT_ENDING)))
        return found

    def _result(self, checks: dict[str, Compliance]) -> OwnersResult:
        failing = [f"for {quoted(name)}, {one.reason}" for name, one in checks.items() if not one.complies]
        reason = failing[0] if failing else f"the statements are in {self._mailbox.folder}"
        notes = tuple(dict.fromkeys(note for one in checks.values() for note in one.notes))
        return OwnersResult(not failing, reason, {name: one.complies for name, one in checks.items()}, notes)
