"""Finds the operating point that a file stands for, and writes it into the network.

After that, plain `solve_flow` gives the same point, so a certificate depends on none of the rules here.
"""

import dataclasses

import numpy as np

from kras.errors import InputError, counted, quoted, some
from kras.grid.flow import bus_types, local_controls, stored_voltages, sum_at
from kras.grid.flow_equations import Controls, FlowEquations, Polar
from kras.grid.network import LOAD_BUS, SLACK_BUS, Network, Origin

QLimits = bool | str | None
_SAME_MAGNITUDE, _SAME_ANGLE = (
    2e-3,
    np.radians(0.5),
)  # what a file's rounding and its tool's tolerance explain
_FAR_MAGNITUDE = 0.01
_FAR_ANGLE = np.radians(2)
_SAME_POWER = 0.005  # p.u.
_WIDEST_RANGE = 1e9  # p.u.; stands in for no limit where generators share by their ranges
_MOST_SWITCHING_ROUNDS = 40
_MOST_RELEASES = 3  # after these a plant stays at its limit, which ends any cycle


def at_operating_point(network: Network, q_limits: QLimits = None) -> Network:
    """The network with its solved voltages and powers.

    `q_limits` is "on" or "off". By default it is as in the file's own tool: on for PSS/E, and for a
    pandapower network that asks for it.
    Afterwards q_min <= q_max, and the two are equal for a generator that holds no voltage.
    """
    limited = parse_q_limits(q_limits)
    psse = network.origin is Origin.PSSE
    network = _with_slack_buses(network)
    voltage = stored_solution(network) if psse and limited is not False else None
    if voltage:
        powers = _unit_powers(network, voltage, limited=False)
        notes = _off_setpoint(network, voltage, powers)
    else:
        limited = network.limits_reactive_power if limited is None else limited
        voltage, notes = _solve(network, limited=limited)
        powers = _unit_powers(network, voltage, limited=limited)
        notes += _far_from_stored(network, voltage)
    generators = network.generators
    q_min, q_max = _reactive_ranges(network)
    return dataclasses.replace(
        network,
        buses=dataclasses.replace(
            network.buses, vm=voltage.magnitude[network.node], va=np.degrees(voltage.angle[network.node])
        ),
        generators=dataclasses.replace(
            generators,
            power=powers,
            vm=voltage.magnitude[network.positions(generators.bus)],
            q_min=q_min,
            q_max=q_max,
        ),
    ).noting(*notes, *_past_limits(network, powers))


def parse_q_limits(q_limits: QLimits) -> bool | None:
    """Whether the user asked for reactive limits, or None for the file's default."""
    if q_limits not in (None, True, False, "on", "off"):
        raise InputError(f"reactive limits (--q-limits) are on or off, not {quoted(q_limits)}")
    return None if q_limits is None else q_limits in (True, "on")


def stored_solution(network: Network, free_buses: np.ndarray | None = None) -> Polar | None:
    """The file's voltages to full precision, if they solve it. At `free_buses` any power may be injected."""
    stored = stored_voltages(network)
    if network.size > 1 and not (np.ptp(stored.angle) or np.ptp(stored.magnitude)):
        return None  # a flat start
    given = local_controls(network)
    slack = given.slack.copy()
    if free_buses is not None:
        slack[network.positions(free_buses)] = True
    setpoint = np.where(slack | ~np.isnan(given.setpoint), stored.magnitude, np.nan)
    equations = FlowEquations(network, dataclasses.replace(given, slack=slack, setpoint=setpoint))
    root = equations.solve_from(stored)
    if not root or _distance(root, stored, _SAME_MAGNITUDE, _SAME_ANGLE).max() > 1:
        return None
    # Voltages off their set-points are a solution only if the stored reactive powers bear them out.
    moved = (np.abs(given.setpoint - stored.magnitude) > _SAME_MAGNITUDE) & ~(slack & ~given.slack)
    rounding = (
        10 * _SAME_POWER + 1e-4 * np.abs(network.admittance.diagonal()) + 0.05 * np.abs(given.generation)
    )
    agree = np.abs((equations.generated(root) - given.generation).imag) < rounding
    return root if agree[moved].sum() >= 0.8 * moved.sum() else None


def _distance(first: Polar, second: Polar, magnitude: float, angle: float) -> np.ndarray:
    turned = np.abs(np.angle(np.exp(1j * (first.angle - second.angle))))
    return np.maximum(np.abs(first.magnitude - second.magnitude) / magnitude, turned / angle)


def _with_slack_buses(network: Network) -> Network:
    types = bus_types(network)
    numbers = network.buses.number
    stand_ins = (types == SLACK_BUS) & (network.buses.type != SLACK_BUS)
    if not stand_ins.any():
        return network
    idle = (network.buses.type == SLACK_BUS) & ~network.has_generator
    note = (
        f"Slack bus {some(numbers[idle])} has no generator, "
        f"so bus {some(numbers[stand_ins])} takes its place."
    )
    return dataclasses.replace(network, buses=dataclasses.replace(network.buses, type=types)).noting(note)


def _reactive_ranges(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Of each generator. One on a load bus gives what the file says."""
    generators = network.generators
    fixed = network.buses.type[network.rows(generators.bus)] == LOAD_BUS
    given = generators.power.imag
    return np.where(fixed, given, np.minimum(generators.q_min, generators.q_max)), np.where(
        fixed, given, generators.q_max
    )


def _regulation(network: Network) -> tuple[Controls, np.ndarray]:
    """With remote regulation. Also the voltage that each node is held at, by whichever plant holds it."""
    controls = local_controls(network)
    generators = network.generators
    regulates = controls.regulates.copy()
    share = controls.share.copy()
    at = network.positions(generators.bus)
    for node, bus, weight in zip(at, generators.regulated.tolist(), generators.reactive_share, strict=True):
        target = network.position.get(bus, node) if bus else node
        if regulates[node] >= 0 and not controls.slack[node]:
            reachable = network.islands[target] == network.islands[node] and not controls.slack[target]
            regulates[node] = target if reachable else node
            share[node] = max(weight, 1e-3)
    plants = np.flatnonzero(regulates >= 0)
    wanted = np.full(network.size, np.nan)
    wanted[regulates[plants]] = controls.setpoint[plants]
    return dataclasses.replace(controls, setpoint=wanted, regulates=regulates, share=share), wanted


def _solve(network: Network, *, limited: bool) -> tuple[Polar, list[str]]:
    """A plant that reaches a limit stays there, until its voltage shows that it could come off again."""
    free, wanted = _regulation(network)
    at = network.positions(network.generators.bus)
    low, high = (sum_at(at, ends, network.size) for ends in _reactive_ranges(network))
    plants = (free.regulates >= 0) & ~free.slack
    rigid = plants & (high - low < 1e-9) & limited
    at_limit = np.where(rigid, 1, 0)  # 1 at the upper limit, -1 at the lower
    releases = np.zeros(network.size, int)
    voltage = stored_voltages(network)
    for _ in range(_MOST_SWITCHING_ROUNDS):
        regulates = np.where(at_limit, -1, free.regulates)
        held = np.isin(np.arange(network.size), regulates)
        reactive = np.select([at_limit > 0, at_limit < 0], [high, low], free.generation.imag)
        controls = Controls(
            free.slack,
            np.where(held, wanted, np.nan),
            free.generation.real + 1j * reactive,
            regulates,
            free.share,
        )
        equations = FlowEquations(network, controls)
        try:
            voltage = equations.operating_root(voltage)
        except InputError as error:
            if not at_limit.any():
                raise
            buses = counted(network.buses.number[network.first_rows][at_limit != 0], "bus")
            raise InputError(
                f"{error} The generators at {buses} are at a reactive limit; "
                "--q-limits off ignores the limits."
            ) from None
        reactive = equations.generated(voltage).imag
        excess = np.maximum(reactive - high, low - reactive) * (plants & (at_limit == 0) & limited)
        error_sign = np.sign(np.round(wanted - voltage.magnitude, 9)[free.regulates])
        may_leave = (at_limit * error_sign < 0) & ~rigid & (releases < _MOST_RELEASES)
        if excess.max() > 1e-8:  # the worst first, because one that is held may relieve the others
            worst = excess > max(1e-8, 0.3 * excess.max())
            at_limit[worst] = np.where(reactive > high, 1, -1)[worst]
        elif may_leave.any():
            at_limit[may_leave] = 0
            releases += may_leave
        else:
            break
    stopped = network.buses.number[network.first_rows][(at_limit != 0) & ~rigid]
    note = f"At a reactive limit, and off the voltage set-point: the generators at {counted(stopped, 'bus')}."
    return voltage, [note] if len(stopped) else []


def _unit_powers(network: Network, voltage: Polar, *, limited: bool) -> np.ndarray:
    """Where a node's generators add up to what it gives, each keeps its own. Otherwise they share it anew."""
    generators = network.generators
    at = network.positions(generators.bus)
    needed = FlowEquations(network, local_controls(network)).generated(voltage)
    left = needed - sum_at(at, generators.power, network.size)
    low, high = _reactive_ranges(network)
    slack = (network.buses.type[network.rows(generators.bus)] == SLACK_BUS) & generators.balancing
    powers = generators.power + left[at]  # right for a generator that is alone on its node
    for node in np.flatnonzero(np.bincount(at, minlength=network.size) > 1):
        rows = np.flatnonzero(at == node)
        own = generators.power[rows]
        size = generators.mva[rows]
        takers = np.ones(len(rows)) if network.origin is Origin.PANDAPOWER else size
        takers = takers * (slack[rows] if slack[rows].any() else 1)
        active = own.real + left[node].real * takers / takers.sum()
        fits = abs(left[node].imag) < 4 * _SAME_POWER + 0.02 * abs(needed[node])
        if fits and (not limited or np.all((low[rows] <= own.imag) & (own.imag <= high[rows]))):
            start = own.imag
            weights = size
        elif network.origin is Origin.PSSE:  # one power factor for all
            start = np.zeros(len(rows))
            weights = active if np.all(active > 0) else size
        else:  # MATPOWER puts each as far into its range
            start = np.maximum(low[rows], -_WIDEST_RANGE)
            weights = np.minimum(high[rows], _WIDEST_RANGE) - start + 1e-12
        lowest, highest = low[rows], high[rows]
        if fits and not limited:
            lowest, highest = np.minimum(lowest, start), np.maximum(highest, start)
        powers[rows] = active + 1j * _share_within_limits(needed[node].imag, start, weights, lowest, highest)
    return powers


def _share_within_limits(
    total: float, start: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Adds to `start` by `weights`. What does not fit within the limits at all is shared beyond them."""
    shares = np.clip(start, low, high)
    for _ in weights:
        left = total - shares.sum()
        movable = weights * (shares < high if left > 0 else shares > low)
        if not movable.any():
            break
        shares = np.clip(shares + left * movable / movable.sum(), low, high)
    return shares + (total - shares.sum()) * weights / weights.sum()


def _names(network: Network, rows: np.ndarray, details: list[str] | None = None) -> str:
    names = [f"bus {network.generators.bus[row]}" for row in rows]
    return counted(
        [f"{a}: {b}" for a, b in zip(names, details, strict=True)] if details else names, "generator", 3
    )


def _off_setpoint(network: Network, voltage: Polar, powers: np.ndarray) -> list[str]:
    controls, wanted = _regulation(network)
    targets = controls.regulates[network.positions(network.generators.bus)]
    off = (targets >= 0) & (np.abs(wanted - voltage.magnitude)[targets] > _SAME_MAGNITUDE)
    low, high = _reactive_ranges(network)
    inside = (powers.imag > low + _SAME_POWER) & (powers.imag < high - _SAME_POWER)
    return [
        f"The file's own solution is studied. {cause}: {_names(network, np.flatnonzero(rows))}."
        for rows, cause in (
            (off & ~inside, "At a reactive limit, and off the voltage set-point"),
            (off & inside, "Off the voltage set-point, though within the reactive limits"),
        )
        if rows.any()
    ]


def _far_from_stored(network: Network, voltage: Polar) -> list[str]:
    stored = stored_voltages(network)
    distance = _distance(voltage, stored, _FAR_MAGNITUDE, _FAR_ANGLE)
    slack = network.by_node(network.buses.type == SLACK_BUS)
    if distance.max() <= 1 or not np.any(stored.angle[~slack]):  # a flat start was never meant as a solution
        return []
    worst = np.argsort(-distance)[: np.sum(distance > 1)]
    examples = [
        f"bus {network.buses.number[network.first_rows[k]]}: {stored.magnitude[k]:.3f} at "
        f"{np.degrees(stored.angle[k]):.1f}° became {voltage.magnitude[k]:.3f} at "
        f"{np.degrees(voltage.angle[k]):.1f}°"
        for k in worst
    ]
    return [
        "The power flow was solved anew, "
        f"and is far from the stored voltages at {counted(examples, 'bus', 2)}."
    ]


def _past_limits(network: Network, powers: np.ndarray) -> list[str]:
    low, high = _reactive_ranges(network)
    nearest = np.clip(powers.imag, low, high)
    excess = np.abs(powers.imag - nearest)
    rows = np.argsort(-excess)[: np.sum(excess > _SAME_POWER)]
    if not len(rows):
        return []
    base = network.base_mva
    details = [f"{base * powers[row].imag:.4g} Mvar against {base * nearest[row]:.4g}" for row in rows]
    advice = (
        "" if network.limits_reactive_power else " --q-limits on enforces the limits, except at a slack bus."
    )
    return [f"Past a reactive limit: {_names(network, rows, details)}.{advice}"]
