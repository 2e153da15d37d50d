"""The public function with which a coordinator and the owners agree on contracts, through a folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from kras import limits
from kras.errors import InputError, quoted
from kras.files import PathLike
from kras.formats.contract_folder import check_folder
from kras.formats.owner_file import OwnerSource, load_owner_file
from kras.grid.operating_point import QLimits, at_operating_point
from kras.grid.readers import NetworkSource, read_network
from kras.search.negotiation.coordinator import NegotiatingCoordinator, Negotiation, Terms
from kras.search.negotiation.mailbox import Mailbox
from kras.search.negotiation.owner import NegotiatingOwner, OwnersResult
from kras.search.options import Filters, SearchOptions
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.cvxpy_tools import checked_solver
from kras.system.requirement import Requirement
from kras.system.stand_ins import NETWORK_KINDS
from kras.tables import Table, is_number


def negotiate(
    folder: PathLike,
    *,
    network: NetworkSource | None = None,
    owners: int | None = None,
    devices: OwnerSource | None = None,
    load_shares: Sequence[float] | None = None,
    q_limits: QLimits = None,
    damping: float | str | None = None,
    decay: float | None = None,
    filters: Filters = "auto",
    admm: AdmmOptions | None = None,
    solver: str | None = None,
    timeout: float = 3600.0,
) -> Negotiation | OwnersResult:
    """Takes one side in ADMM between programs that share only `folder`, and returns that side's result.

    The coordinator gives the `network` and the number of `owners`, and gets `certified` and `iterations`. Its
    loads are constant impedances, or have the `load_shares` of constant impedance, current and power.
    `q_limits` is as for `power_flow`; `damping`, `decay`, `filters` and `admm` are as for `certify`.

    An owner gives its `devices`, as for `comply`, and perhaps a CVXPY `solver`. It gets `complies`.

    Either gives up after `timeout` seconds of silence, and goes on from there when it is called again.
    """
    if (network is None) == (devices is None):
        raise InputError("give the coordinator's --network and --owners, or else one owner's --devices")
    if not (is_number(timeout) and timeout > 0):
        raise InputError(f"the timeout must be a positive number of seconds, not {quoted(timeout)}")
    if devices is not None:
        choices = owners, load_shares, q_limits, damping, decay, admm
        if any(choice is not None for choice in choices) or filters != "auto":
            raise InputError(
                "an owner gives only its devices, a solver and a timeout; the rest is the coordinator's"
            )
        owner = NegotiatingOwner(Mailbox(folder, timeout), load_owner_file(devices), checked_solver(solver))
        with threadpool_limits(1, "blas"):
            return owner.run()
    assert network is not None
    if solver is not None:
        raise InputError("the coordinator uses no CVXPY solver; each owner names its own")
    if not (isinstance(owners, int) and 0 < owners <= limits.DEVICES):
        raise InputError(f"the coordinator needs the number of owners (--owners), not {quoted(owners)}")
    requirement, poles = Requirement.checked(damping, decay), SearchOptions.checked(filters=filters).poles
    requirement.check_poles(poles)
    check_folder(folder)
    grid = at_operating_point(read_network(network), q_limits)
    if load_shares is None:
        grid = grid.noting("The loads are taken to be constant impedances. --load-shares sets that.")
    shares = Table({"load_shares": load_shares}, "the loads").array("load_shares", 3, default=[1.0, 0.0, 0.0])
    if abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"the loads' shares add up to {shares.sum():g}, not to 1")
    terms = Terms(owners, {NETWORK_KINDS["zip"]: shares.tolist()}, requirement, poles, admm or AdmmOptions())
    name = Path(network).stem if isinstance(network, str | os.PathLike) else "the network"
    return NegotiatingCoordinator(Mailbox(folder, timeout), grid, name, terms).run()
