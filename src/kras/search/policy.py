"""What the search tries when it is left to choose, in order, and why. Every threshold of that choice is here.

A size is the number of entries of all the supply matrices together, which sets the cost of a solve.

1. **The plainest certificate**: constant matrices in the common frame, where the regions alone give the
   verdict. First with no port filter, then with one, then with two. `for_plain` lists these, and ends with
   a general solver's second opinion where that is cheap. Real units nearly always need filters, and the
   power flow alone shows cheaply how many. So for them it comes first, and all that is asked gets one try.
2. **One certificate with more freedom**, in `for_wider`. Terminal ports turn with each device, and let the
   loads be folded in. They gain most with two filters, so they take those where that is affordable. A
   constant storage matrix comes first, as it gives the sweep engine wide regions and makes screening fast.
   Then each operating point may have its own.
3. **Pieces**, for what one supply matrix cannot cover. Each blends two sets of matrices along the load,
   and takes a second filter where one keeps failing.

With nothing asked, the load range comes in the same order: as much as one certificate covers in a few
tries, and then pieces towards both ends of the stable range.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from kras.devices.units.drawn import DrawnDevice
from kras.inequality.port import Port
from kras.search.options import PortChoice, SearchOptions, Slopes
from kras.system.study import Study

Poles = tuple[float, ...]

MOST_FOR_ONE_FILTER = 30_000  # beyond these a try takes many minutes, so the user must ask for it
MOST_FOR_TWO_FILTERS = 35_000
MOST_FOR_SECOND_OPINION = 200  # a general solver is slow, and seldom overturns "infeasible"
MOST_AFTER_A_BREAKDOWN = 2_000
MOST_WITH_LOADS_LISTED = 1_500  # beyond it, folding the loads in costs less than listing them with filters
MOST_FOR_TERMINAL_PORTS = 2_500  # they need many networks in one solve, where a piece needs three
MOST_FOR_A_SECOND_FILTER = 2_500  # in a piece, or with terminal ports
MOST_FOR_ONE_THREAD = 1_500  # NumPy's and SciPy's BLAS threads get in each other's way on small matrices
HOPELESS = -100.0  # so far outside, a constant storage matrix takes many rounds and then seldom fits

# With nothing asked.
MOST_FOR_A_RANGE = 10_000
MOST_FOR_WIDENING = 5_000
MOST_FOR_EVERY_WIDENING = 1_000
WIDENINGS, TERMINAL_WIDENINGS = 6, 2
SHARE_WITH_TERMINAL_PORTS = 0.9  # of the stable range. They often cover that, and the first that fits stands
BOXES = 0.01, 0.002
SECONDS_FOR_A_RANGE = 150.0


@dataclass(frozen=True)
class CertificateForm:
    """What a certificate may use beside constant matrices in the common frame."""

    poles: Poles = ()
    slopes: bool = False
    blend: bool = False  # only a piece can be one
    terminal: bool = False
    free_storage: bool = False  # the search leaves each operating point its own storage matrix
    impatient: bool = False  # a freer form comes next, so a hopeless start ends this one


class Policy:
    """The choices for one study. `pole_choices` are one pole and then two, or none if the user gave them."""

    def __init__(self, study: Study, options: SearchOptions, pole_choices: Callable[[], list[Poles]]) -> None:
        self._options = options
        self._pole_choices = pole_choices
        self._framed = bool(study.symmetry.frames)
        self._devices = sum(not subsystem.foldable for subsystem in study.subsystems)
        self.has_units = any(isinstance(subsystem.device, DrawnDevice) for subsystem in study.subsystems)

    def size(self, subsystems: int, poles: Poles) -> int:
        return subsystems * Port(len(poles), self._framed).unknowns

    @property
    def first_form(self) -> CertificateForm:
        options = self._options
        return CertificateForm(
            options.poles or (),
            options.slopes is Slopes.ALWAYS,
            terminal=options.ports is PortChoice.TERMINAL,
        )

    @property
    def may_go_beyond_plain(self) -> bool:
        """ADMM's owners agree on one supply matrix each, for one network."""
        return self._options.slopes is Slopes.AUTO and not self._options.method.startswith("admm")

    def more_filters(self, subsystems: int, poles: Poles, most: float = float("inf")) -> list[Poles]:
        """What may be tried after these poles, the cheapest first."""
        pairs = zip(self._pole_choices(), (MOST_FOR_ONE_FILTER, MOST_FOR_TWO_FILTERS), strict=False)
        return [
            more
            for more, limit in pairs
            if len(more) > len(poles) and self.size(subsystems, more) <= min(limit, most)
        ]

    def untried_filters(self, poles: Poles) -> list[Poles]:
        """Those with more poles than these, whatever they would cost."""
        return [more for more in self._pole_choices() if len(more) > len(poles)]

    def for_plain(
        self, subsystems: int, *, infeasible: bool, most: float
    ) -> list[tuple[CertificateForm, str]]:
        """The forms and methods to try once the first form has failed, up to the size `most`."""
        first, options = self.first_form, self._options
        tries = [
            (replace(first, poles=more), options.method)
            for more in self.more_filters(subsystems, first.poles, most)
        ]
        affordable = MOST_FOR_SECOND_OPINION if infeasible else MOST_AFTER_A_BREAKDOWN
        if options.second_opinion and self.size(subsystems, first.poles) <= affordable:
            tries.append((first, "central"))
        return tries

    def for_wider(self, poles: Poles, *, one_steady_state: bool) -> list[CertificateForm]:
        """The forms to try for one certificate, given the `poles` that the power flow alone needs.

        At one steady state, as with tolerances alone, terminal ports would gain nothing.
        """
        ports = self._options.ports
        terminal = ports is PortChoice.TERMINAL or (ports is PortChoice.AUTO and not one_steady_state)
        affordable = self.size(self._devices, poles) <= MOST_FOR_TERMINAL_PORTS
        if not (affordable or one_steady_state or ports is PortChoice.TERMINAL):
            return []
        richest = [poles, *self.more_filters(self._devices, poles, MOST_FOR_A_SECOND_FILTER)][-1]
        constant = CertificateForm(richest, terminal=terminal)
        forms = [replace(constant, poles=())] if terminal and richest and not poles else []
        if terminal or richest != poles:
            forms.append(replace(constant, impatient=True))
        return [*forms, replace(constant, free_storage=True)]

    def for_widening(self, form: CertificateForm, with_loads: int) -> tuple[CertificateForm, int]:
        """With nothing asked: the form of the one wide certificate, and how many tries it gets.

        `form` certifies the power flow. `with_loads` counts the subsystems once every load is one.
        """
        by_itself = self._options.ports is PortChoice.AUTO and self.has_units and self.may_go_beyond_plain
        if form.terminal or by_itself:
            size = self.size(self._devices, form.poles)
            if form.poles:
                richer = self.more_filters(self._devices, form.poles, MOST_FOR_EVERY_WIDENING)
                form = replace(form, poles=[form.poles, *richer][-1])
            tries = TERMINAL_WIDENINGS if size <= MOST_FOR_TERMINAL_PORTS or form.terminal else 0
            return replace(form, terminal=True, impatient=True), tries
        if form.slopes and form.poles:  # slopes gain most with a second filter
            form = replace(
                form, poles=[form.poles, *self.more_filters(with_loads, form.poles, MOST_FOR_WIDENING)][-1]
            )
        size = self.size(with_loads, form.poles)
        if size <= MOST_FOR_EVERY_WIDENING:
            return form, WIDENINGS
        pieces_cost_less = form.poles and self.may_go_beyond_plain
        return form, 0 if pieces_cost_less or size > MOST_FOR_WIDENING else WIDENINGS // 2

    def for_piece(self, poles: Poles, *, blend: bool) -> CertificateForm:
        """The form in which a piece is first tried."""
        return CertificateForm(poles, blend=blend, terminal=self._options.ports is PortChoice.TERMINAL)

    def with_another_filter(self, form: CertificateForm) -> CertificateForm | None:
        """For a form that folds the loads in, where that is affordable."""
        choices = self.more_filters(self._devices, form.poles, MOST_FOR_A_SECOND_FILTER)
        return replace(form, poles=choices[0]) if choices else None
