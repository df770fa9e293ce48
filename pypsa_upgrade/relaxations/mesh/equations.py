"""The quadratic rows that turn the hull of one plan into its AC equations."""

import numpy as np

from pypsa_upgrade.relaxations.mesh.hull import Hull, L, W
from pypsa_upgrade.solvers.terms import Terms, cross_product


def define_cones(hull: Hull) -> None:
    """P^2 + Q^2 = w l"""
    u = hull.u[hull.closed]
    cone = Terms.of(u[:, 1:3], times=u[:, 1:3]) - Terms.of(u[:, W], times=u[:, L])
    hull.program.add("Corridor-cone", cone, 0, 0)


def define_equations(hull: Hull) -> None:
    """The cone as an equation, and rectangular voltages wherever corridors close a cycle."""
    program, corridors = hull.program, hull.corridors
    define_cones(hull)
    members, layouts = hull.members(hull.boxes.apparent)
    for end in (0, 1):
        allowed = hull.boxes.allowed[members, end, hull.at]
        at = np.flatnonzero(np.isfinite(allowed))
        share = hull.form(corridors.power[members[at], end] / allowed[at, None], layouts[at])
        parts = program.add_columns(np.full((len(at), 2), -1.0), 1.0)
        program.add(
            "Corridor-share",
            Terms.stack(share.real, share.imag) - Terms.of(parts.T.ravel()),
            0,
            0,
        )
        program.add("Corridor-apparent", Terms.of(parts, times=parts), upper=1)
    _define_exact_angles(hull)


def _define_exact_angles(hull: Hull) -> None:
    program, corridors, nodes = hull.program, hull.corridors, hull.nodes
    meshed = np.setdiff1d(hull.cycles.indices, np.flatnonzero(corridors.loose))
    at = np.unique(corridors.ends[meshed])
    reach = np.sqrt(hull.w_high[at])[:, None] * [1, 1]
    v = np.full((nodes.grid.n_nodes, 2), -1)
    v[at] = program.add_columns(-reach, reach)
    program.add("Bus-square", Terms.of(v[at], times=v[at]) - Terms.of(hull.w[at]), 0, 0)
    parent, child = corridors.ends[meshed].T
    cross = hull.per_corridor(hull.form(corridors.cross))[meshed]
    cross -= cross_product(v[parent], v[child])
    program.add("Corridor-cross", Terms.stack(cross.real, cross.imag), 0, 0)
    # A mesh behind a single feeder may be turned as a whole, so one node fixes its angle.
    in_mesh = np.isin(
        np.arange(len(nodes.grid.branches)), [corridors.branches[k][0] for k in meshed]
    )
    island, _ = nodes.grid.islands(in_mesh)
    first = at[np.unique(island[at], return_index=True)[1]]
    slacks = at[nodes.slack[at]]
    held = np.concatenate([slacks, first[~np.isin(island[first], island[slacks])]])
    turn = np.exp(-1j * np.angle(nodes.grid.v_set[hull.boxes.rows[hull.at], held]))
    turned = Terms.of(v[held], turn[:, None] * [1, 1j])
    program.add("Bus-reference", turned.imag, 0, 0)
    program.add("Bus-reference", turned.real, lower=np.sqrt(hull.w_low[held]))
