"""pandapower's own conversion to per unit. Every use of its private API is here."""

import copy
import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch
from pandapower.pypower.makeYbus import branch_vectors

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse

logger = logging.getLogger(__name__)

UNSUPPORTED_ELEMENTS = [
    *["svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"],
    *["line_dc", "load_dc", "source_dc"],
]
UNSUPPORTED_OPTIONS = ["enforce_p_lims", "tdpf"]
# These are read from the tables, and followed as runpp's Newton method applies them.
NEWTON_OPTIONS = ["enforce_q_lims", "distributed_slack"]
# These only steer how runpp reaches its solution.
STEERING = ["init", "init_vm_pu", "init_va_degree", "algorithm", "tolerance_mva", "max_iteration"]
SHORTCUTS = ["check_connectivity", "numba", "lightsim2grid", "recycle", "only_v_results"]
NUMERICAL_OPTIONS = [*STEERING, *SHORTCUTS]


class Converted(NamedTuple):
    net: Any  # with a generator at each end of a DC line
    bus: Floats  # PYPOWER tables
    branch: Floats
    node_of: Ints  # by bus label
    spans: dict[str, tuple[int, int]]  # each element's rows in `branch`
    switches: pd.Index  # those with an impedance
    options: dict[str, Any]


def vet(net: Any) -> None:
    """Refuse what is not modelled, and say what `runpp` itself leaves out."""
    problems = [
        f"{element} {listed(used)}: FACTS devices and DC grids are not supported"
        for element in UNSUPPORTED_ELEMENTS
        if element in net and len(used := net[element].index[net[element].in_service])
    ]
    problems += [
        f"user_pf_options sets {option}, which is not supported"
        for option in UNSUPPORTED_OPTIONS
        if net.user_pf_options.get(option)
    ]
    algorithm = net.user_pf_options.get("algorithm", "nr")
    problems += [
        f"user_pf_options sets {option}, which is supported only as True and with algorithm='nr'"
        for option in NEWTON_OPTIONS
        if (value := net.user_pf_options.get(option)) and (value != 1 or algorithm != "nr")
    ]
    refuse("Cannot plan this network", problems)
    if "in_ka" in net.switch and len(rated := net.switch.index[net.switch.in_ka.notna()]):
        logger.warning("Switch ratings (in_ka) are not checked: switch %s.", listed(rated, 3))


def physical_options(net: Any) -> dict[str, Any]:
    """The user's power flow options that bear on one power flow's solution."""
    other = [*NUMERICAL_OPTIONS, "run_control"]
    return {k: value for k, value in net.user_pf_options.items() if k not in other}


def convert(net: Any, branches: dict[str, pd.DataFrame]) -> Converted:
    """Convert with these line and transformer tables, as if all of them were in service.

    Loads, static generators and storage are left at zero, for the caller to add.
    """
    net = copy.copy(net)
    for element, table in branches.items():
        net[element] = table.assign(in_service=True)
    injections = {element: net[element] for element in ("load", "sgen", "storage")}
    for element, table in injections.items():
        net[element] = table.assign(p_mw=0.0, q_mvar=0.0, scaling=1.0)
    for element in ("gen", "shunt"):
        net[element] = net[element].copy()
    for element in UNSUPPORTED_ELEMENTS:
        if element in net:
            net[element] = net[element].iloc[:0]
    net.user_pf_options = physical_options(net) | dict.fromkeys(NEWTON_OPTIONS, False)
    try:
        _init_runpp_options(
            net,
            algorithm="nr",
            calculate_voltage_angles=True,
            init="flat",
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_model="t",
            trafo_loading="current",
            enforce_p_lims=False,
            enforce_q_lims=False,
            check_connectivity=False,
            voltage_depend_loads=True,
            passed_parameters={},
            numba=False,
            lightsim2grid=False,
        )
        _add_auxiliary_elements(net)
        empty = np.array([], dtype=np.int64)
        net._pd2ppc_lookups = dict.fromkeys(
            ["bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"], empty
        )
        ppc, _ = _pd2ppc(net)
    except (UserWarning, ValueError, KeyError, IndexError, FloatingPointError) as error:
        raise UpgradeError(f"pandapower cannot convert this network: {error}") from error
    net.update(injections)
    lookups = net._pd2ppc_lookups
    switches = net.switch.index[net._impedance_bb_switches.astype(bool)]
    return Converted(
        net,
        ppc["bus"],
        ppc["branch"].real,
        lookups["bus"],
        lookups["branch"],
        switches,
        net._options,
    )


def admittances(branch: Floats, wanted: Bools, base_mva: float) -> Complexes:
    """[branch, 2, 2] on 1 MVA; zero where not wanted, NaN where it does not exist."""
    result = np.zeros((len(branch), 2, 2), complex)
    impedance = np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
    used = [
        idx_brch.BR_R,
        idx_brch.BR_X,
        idx_brch.BR_B,
        idx_brch.BR_G,
        idx_brch.TAP,
        idx_brch.SHIFT,
    ]
    sound = (impedance > 0) & np.isfinite(branch[:, used]).all(axis=1)
    result[wanted & ~sound] = np.nan
    rows = wanted & sound
    to_to, from_from, from_to, to_from = branch_vectors(branch[rows], int(rows.sum()))
    result[rows] = np.column_stack([from_from, from_to, to_from, to_to]).reshape(-1, 2, 2)
    return result * base_mva
