"""One device's part in a search for contracts: its scenarios over a box of operating points, with no grid."""

import numpy as np

from kras.certificate.claims import Claims, OperatingPoints
from kras.certificate.contract import Contract, phasors
from kras.errors import quoted
from kras.search.coverage import Coverage
from kras.search.outcome import NoCertificate, SearchStatus
from kras.search.policy import CertificateForm
from kras.search.scenarios import Scenarios
from kras.system.lone_device import rests_at
from kras.system.study import Study
from kras.system.tolerances import Tolerance
from kras.verify.contracts import as_lone_certificate


class DeviceSide:
    """Of the lone device of `study`, under a `draft` of its contract whose supply matrix is still open.

    `wanted` are operating points, the nominal one first. The first `corners` of them are scenarios from the
    start, and the others once `want` names them. `units` are the solver's for the port.
    """

    def __init__(
        self,
        study: Study,
        draft: Contract,
        wanted: np.ndarray,
        corners: int,
        units: np.ndarray,
        *,
        tolerances: tuple[Tolerance, ...] = (),
        free_storage: bool = False,
    ) -> None:
        (device,) = study.subsystems
        points, found = rests_at(study, *phasors(wanted))
        if not found.all():
            where = draft.point_words(wanted[np.argmin(found)])
            raise NoCertificate(
                SearchStatus.NO_MODEL, f"no rest was found for {quoted(device.name)} at {where}"
            )
        count = len(wanted)
        operating = OperatingPoints(points, found, [""] * count, [study.network] * count, np.ones(count))
        blank = as_lone_certificate(study, draft, tolerances)
        form = CertificateForm(draft.filters, terminal=True, free_storage=free_storage)
        self._region = blank.region(device.name)
        self._rows = np.arange(corners)
        self.scenarios = Scenarios(Coverage(blank, Claims(), operating), device, form, None, self._rows)
        self.scenarios.begin(units, blank.turns.get(device.name), scaled=True)

    def want(self, rows: np.ndarray) -> None:
        """Also looks at these of the wanted points from now on."""
        if len(fresh := np.setdiff1d(rows, self._rows)):
            self._rows = np.append(self._rows, fresh)
            self.scenarios.want(fresh)

    def add_failures(self) -> float:
        """Adds the worst points under the last answer, and returns how much is left at the worst."""
        return self.scenarios.add_failures(self._region, "auto", 0)
