"""The M of each switched row: the most that it is off while another variant is in use.

If variant k is in use instead of i, then at each end I_i = c I_k + d v, with
c = Y_across,i / Y_across,k and d = Y_own,i - c Y_own,k. Where k is open these are not finite,
and the bound from the voltage limits alone applies. Each function gives one M a variant.
"""

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Complexes, Floats, Ints
from pypsa_upgrade.qcqp.case import Snapshot


@np.errstate(all="ignore")
def flow(case: Snapshot, end: int) -> Floats:
    """|S_k - S_i| <= |c - 1| S_max,k + |d| v_max^2"""
    i, k, c, d = _substitutions(case, end)
    y, v_max = case.net.admittance[:, end], case.v_max[i, end]
    by_voltage = v_max * (abs(y[i] - y[k]) * case.v_max[i]).sum(axis=1)
    return _largest(
        case, i, np.fmin(by_voltage, abs(c - 1) * case.s_max[k, end] + abs(d) * v_max**2)
    )


@np.errstate(all="ignore")
def current(case: Snapshot, end: int) -> Floats:
    """|I_i| <= |c| I_max,k + |d| v_max; M is in shares of I_max,i^2."""
    i, k, c, d = _substitutions(case, end)
    allowed, driven = case.allowed[:, end], case.driven[:, end]
    apparent = case.net.grid.apparent[case.net.branch]
    i_max = np.fmin(driven, allowed / np.where(apparent, case.v_min[:, end], 1))
    most = _largest(case, i, np.fmin(driven[i], abs(c) * i_max[k] + abs(d) * case.v_max[i, end]))
    return np.maximum((most / allowed) ** 2 - 1, 0)


def angle(case: Snapshot) -> Floats:
    """|v conj(v')| <= v_max v'_max"""
    return case.v_max.prod(axis=1)


def _substitutions(case: Snapshot, end: int) -> tuple[Ints, Ints, Complexes, Complexes]:
    """Every pair i, k of variants of one branch, with its c and d."""
    variants = pd.DataFrame({"branch": case.net.branch}).reset_index()
    pairs = variants.merge(variants, on="branch")[["index_x", "index_y"]].to_numpy()
    i, k = pairs[pairs[:, 0] != pairs[:, 1]].T
    own, across = case.net.admittance[:, end, end], case.net.admittance[:, end, 1 - end]
    c = across[i] / across[k]
    return i, k, c, own[i] - c * own[k]


def _largest(case: Snapshot, variants: Ints, values: Floats) -> Floats:
    largest = np.zeros(len(case.net.branch))
    np.maximum.at(largest, variants, values)
    return largest
