"""The public functions for contracts: the operator's two, and the owner's one."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from kras.analysis import screening
from kras.analysis.compliance import SAMPLES, SECONDS, Compliance, allowed_range, check_compliance
from kras.analysis.contract_screening import screen_folder
from kras.errors import InputError, quoted
from kras.files import PathLike, check_writable
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.conditions_file import ConditionsSource
from kras.formats.contract_file import ContractSource, load_contract, load_statement
from kras.formats.contract_folder import Contracts, check_folder
from kras.formats.owner_file import OwnerSource, load_owner_file
from kras.tables import is_number

_MOST_SAMPLES = 100_000


def contract(
    certificate: CertificateSource,
    output: PathLike | None = None,
    *,
    filters: str | Sequence[float] | None = "auto",
    seconds: float | None = None,
) -> Contracts:
    """Returns a contract for each device of `certificate`, and writes them into the folder `output`.

    They cover its power flow, load range and conditions, with its tolerances and its damping. The folder also
    gets the network, and no model. `filters` is as for `certify`, and `seconds` limits the search.
    """
    from kras.search.budget import Budget
    from kras.search.contracts import find_contracts
    from kras.search.options import SearchOptions

    poles = SearchOptions.checked(filters=filters, seconds=seconds).poles
    certificate = as_certificate(certificate)
    if output is not None:
        check_folder(output)
    with threadpool_limits(1, "blas"):
        found = find_contracts(certificate, poles, Budget(seconds))
    if found.found and output is not None:
        found.save(output)
    return found


def comply(
    contract: ContractSource,
    devices: OwnerSource,
    output: PathLike | None = None,
    *,
    ranges: Sequence[str] | str = (),
    samples: int = SAMPLES,
    seconds: float = SECONDS,
) -> Compliance:
    """Checks the device that `contract` names, and returns whether it complies. It needs no network.

    `devices` is a TOML file of devices, or a dictionary with its keys. The statement is written to `output`
    if the device complies; if not, one that is there already is withdrawn. `ranges` names parameters whose
    allowed values are wanted. `samples` is the number of operating points drawn inside the contract's box,
    and `seconds` the time for a proof of the whole box.
    """
    if not (isinstance(samples, int) and 0 <= samples <= _MOST_SAMPLES):
        raise InputError(f"samples must be a whole number up to {_MOST_SAMPLES:,}, not {quoted(samples)}")
    if not (is_number(seconds) and seconds >= 0):
        raise InputError(f"the time for a proof must be a number of seconds, not {quoted(seconds)}")
    if output is not None:
        check_writable(output)
    terms, owner = load_contract(contract), load_owner_file(devices)
    with threadpool_limits(1, "blas"):
        found = check_compliance(terms, owner, samples, seconds)
        names = [ranges] if isinstance(ranges, str) else ranges
        allowed = {name: allowed_range(terms, owner, name) for name in names if found.complies}
    if output is not None and (found.complies or _holds_a_statement(output, terms.name)):
        found.statement.save(output)
    return dataclasses.replace(found, ranges=allowed)


def _holds_a_statement(path: PathLike, name: str) -> bool:
    try:
        return Path(path).is_file() and load_statement(path).name == name
    except InputError:
        return False


def screen(
    certificate: CertificateSource,
    conditions: ConditionsSource,
    *,
    mw: bool = False,
    dispatch: bool | None = None,
    eigenvalues: bool = False,
) -> screening.Screening:
    """Returns a verdict for each of the `conditions`: a CSV file, a DataFrame or `Conditions`.

    A row is certified if `certificate` covers it. That may also be a folder of contracts and statements, and
    the verdicts then rest on the owners' word. With `mw` the values are powers and not factors. Generation
    follows the load if `dispatch` says so, and by default if it did when the certificate was found. With
    `eigenvalues`, each row that is not certified also gets their verdict, for which a folder has no models.
    """
    if isinstance(certificate, str | os.PathLike) and Path(certificate).is_dir():
        if eigenvalues:
            raise InputError(f"{certificate}: a folder of contracts has no models, and so no eigenvalues")
        return screen_folder(certificate, conditions, mw=mw, dispatch=dispatch)
    return screening.screen(certificate, conditions, mw=mw, dispatch=dispatch, eigenvalues=eigenvalues)
