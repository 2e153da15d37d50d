"""Converts a pandapower network as its own power flow does, with the options that are saved in it.

Each table and each option is used, refused, or named in a note.
"""

import copy
from typing import Any

import numpy as np

from kras.errors import InputError, counted, quoted
from kras.files import Problems

_REFUSED = {
    "dcline": "DC line",
    **dict.fromkeys(("svc", "tcsc", "ssc"), "FACTS device"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "DC converter"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "DC element"),
}
_NETTED = {
    "sgen": "static generator",
    "storage": "storage unit",
    "motor": "motor",
    "ward": "ward equivalent",
    "xward": "extended ward equivalent",
    "asymmetric_load": "asymmetric load",
    "asymmetric_sgen": "asymmetric static generator",
}
_CONVERTED = [
    "bus",
    "bus_dc",
    "load",
    "gen",
    "ext_grid",
    "shunt",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "controller",
]
# The defaults of pandapower's runpp.
_DEFAULTS = {
    "algorithm": "nr",
    "calculate_voltage_angles": True,
    "init": "flat",
    "max_iteration": "auto",
    "tolerance_mva": 1e-8,
    "trafo_model": "t",
    "trafo_loading": "current",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
    "voltage_depend_loads": True,
}
_USED_OPTIONS = [
    "calculate_voltage_angles",
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "voltage_depend_loads",
    "enforce_p_lims",
    "enforce_q_lims",
    "delta",
    "delta_q",
    "p_lim_default",
    "q_lim_default",
]
# These choose how a solution is found or reported, or are dealt with one by one.
_OTHER_OPTIONS = [
    "algorithm",
    "init",
    "init_vm_pu",
    "init_va_degree",
    "init_results",
    "max_iteration",
    "tolerance_mva",
    "numba",
    "lightsim2grid",
    "use_umfpack",
    "permc_spec",
    "recycle",
    "v_debug",
    "only_v_results",
    "trafo_loading",
    "copy_constraints_to_ppc",
    "mode",
    "ac",
    "check_connectivity",
    "run_control",
    "distributed_slack",
    "tdpf",
    "tdpf_delay_s",
    "tdpf_update_r_theta",
]


def prepare(net: Any, name: str) -> list[str]:
    """Refuses what kras cannot follow, and returns notes on the rest. It changes `net`."""
    options = net["user_pf_options"] = dict(net.get("user_pf_options") or {})
    problems = Problems(name)
    for key, noun in _REFUSED.items():
        if len(running := _running(net, key)):
            problems.add(
                f"{name}: kras has no model for the {counted(running, noun)} in the table '{key}'. "
                "Put loads in their place."
            )
    if options.get("tdpf"):
        problems.add(
            f"{name}: its option tdpf makes the lines' resistance follow their current, which kras has no "
            "model for. Give the lines' temperatures, with consider_line_temperature."
        )
    if options.get("mode", "pf") != "pf":
        problems.add(f"{name}: its option mode is {quoted(options['mode'])}, and kras solves only 'pf'")
    if options.get("run_control") and len(_running(net, "controller")):
        problems.add(
            f"{name}: its option run_control asks for controllers, which kras does not run. Run them in "
            "pandapower, and save the result without that option."
        )
    problems.refuse()
    notes = [*_table_notes(net), *_option_notes(options)]
    if options.get("distributed_slack"):
        _share_the_slack(net, name)
        notes.append(
            "The generators have the powers of pandapower's distributed slack, at the power flow only."
        )
    return notes


def converted(net: Any) -> dict[str, Any]:
    """The tables of a MATPOWER case. pandapower's own `to_ppc` passes over most of the options."""
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch

    saved = net.user_pf_options
    net.user_pf_options = {key: value for key, value in saved.items() if key in _USED_OPTIONS}
    _init_runpp_options(net, **_DEFAULTS, passed_parameters={}, numba=False, lightsim2grid=False)
    net.user_pf_options = saved
    # Only this option brings in the generators' capability curves, but it would also clip static generators.
    net._options["enforce_q_lims"] = True
    if not saved.get("enforce_q_lims"):
        net.sgen = net.sgen.assign(min_q_mvar=np.nan, max_q_mvar=np.nan, reactive_capability_curve=False)
    _, live = _pd2ppc(net)
    case = {key: np.array(live[key].real) for key in ("bus", "gen", "branch")}
    for key in ("g", "r_asym", "x_asym", "g_asym", "b_asym"):
        case[f"branch_{key}"] = case["branch"][:, getattr(idx_brch, f"BR_{key.upper()}")]
    return {"baseMVA": live["baseMVA"], **case}


def _running(net: Any, key: str) -> Any:
    """The index of a table's elements that are in service."""
    table = net.get(key)
    return table.index[table.in_service.astype(bool)] if "in_service" in getattr(table, "columns", ()) else ()


def _table_notes(net: Any) -> list[str]:
    notes = [
        f"Taken as part of the load at their buses: {counted(running, noun)}."
        for key, noun in _NETTED.items()
        if len(running := _running(net, key))
    ]
    if len(wards := _running(net, "xward")):
        notes.append(
            f"Their voltage sources are generators at added buses: {counted(wards, _NETTED['xward'])}."
        )
    if len(controllers := _running(net, "controller")):
        notes.append(f"Not run: {counted(controllers, 'pandapower controller')}.")
    for key, noun in (("line", "line"), ("trafo", "transformer")):
        if len(several := net[key].index[net[key].in_service & (net[key].parallel > 1)]):
            notes.append(
                f"Parallel circuits are one branch, and an outage takes them all: {counted(several, noun)}."
            )
    known = (*_REFUSED, *_NETTED, *_CONVERTED)
    if unknown := [key for key in net if key not in known and len(_running(net, key))]:
        notes.append(f"Not read: {counted(unknown, 'table')}.")
    return notes


def _option_notes(options: dict[str, Any]) -> list[str]:
    notes = []
    if used := [f"{key} = {quoted(value)}" for key, value in options.items() if key in _USED_OPTIONS]:
        notes.append(f"The network's own power-flow options are used: {', '.join(used)}.")
    if not options.get("ac", True):
        notes.append("The network asks for a DC power flow, and the AC power flow was solved.")
    if unknown := [quoted(key) for key in options if key not in (*_USED_OPTIONS, *_OTHER_OPTIONS)]:
        notes.append(f"Not known, and not used: {counted(unknown, 'power-flow option')}.")
    return notes


def _share_the_slack(net: Any, name: str) -> None:
    """Gives each generator the power that pandapower finds for it. One slack then takes the same rest."""
    import pandapower

    slacks = len(_running(net, "ext_grid")) + (net.gen.slack & net.gen.in_service).sum()
    if slacks > 1 or net.xward.slack_weight[net.xward.in_service].any():
        raise InputError(
            f"{name}: kras follows the option distributed_slack only with one slack, and no slack weight "
            "on an extended ward"
        )
    solved = copy.deepcopy(net)
    solved.user_pf_options["ac"] = True
    pandapower.runpp(solved, numba=False)
    net.gen["p_mw"] = solved.res_gen.p_mw.fillna(0)
    net.gen["scaling"] = 1.0
    if net.user_pf_options.pop("enforce_p_lims", False):  # they apply only before the sharing
        net.sgen["p_mw"] = solved.res_sgen.p_mw.fillna(0) / net.sgen.scaling.replace(0, 1)
