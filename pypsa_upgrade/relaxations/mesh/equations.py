"""The quadratic rows that turn the hull of one plan into its AC equations."""

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.problem.ratios import define_inner, define_ratio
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
    meshed = np.union1d(meshed, np.flatnonzero(corridors.regulated))
    at = np.unique(corridors.ends[meshed])
    reach = np.sqrt(hull.w_high[at])[:, None] * [1, 1]
    v = np.full((nodes.grid.n_nodes, 2), -1)
    v[at] = program.add_columns(-reach, reach)
    program.add("Bus-square", Terms.of(v[at], times=v[at]) - Terms.of(hull.w[at]), 0, 0)
    ends = _behind_regulators(hull, v[corridors.ends])[meshed]
    cross = hull.per_corridor(hull.form(corridors.cross))[meshed]
    cross -= cross_product(ends[:, 0], ends[:, 1])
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


def _behind_regulators(hull: Hull, buses: Ints) -> Ints:
    """From the buses' voltages [corridor, (parent, child), 2], those that each layout sees."""
    program, corridors, grid, ends = hull.program, hull.corridors, hull.nodes.grid, buses.copy()
    branch, ratios = grid.variants.branch[corridors.variant], []

    def columns(name: str, low: Floats, high: Floats, whole: bool) -> Ints:
        return program.add_columns(low, high, whole)

    def rows(name: str, terms: Terms, low: Floats | float, high: Floats | float) -> None:
        program.add(f"Regulator-{name}", terms, low, high)

    for number, own in enumerate(grid.regulators):
        members, layouts = hull.members(branch == own.branch)
        if hull.intact and hull.nodes.keeps_dispatch:
            ratios.append(hull.intact.ratios[number])
        else:
            shares = {
                int(corridors.variant[members[0]]) if len(members) else -1: (
                    Terms.of(np.full(1, -1)),
                    1.0,
                )
            }
            ratios.append(define_ratio(own, shares, columns, rows))
        if not len(members):
            continue
        at, side = corridors.corridor[layouts[0]], int(own.end == corridors.child_end[members[0]])
        most = np.sqrt(
            hull.w_high[corridors.ends[at, side]] / corridors.ratio_range[layouts[0], side, 0]
        )
        inner = ends[at, side] = define_inner(ratios[-1], buses[at, side], most, columns, rows)
        seen = hull.form(np.eye(4)[None, W] if side else corridors.parent[layouts, 0], layouts)
        rows("square", Terms.of(inner[None], times=inner[None]) - seen, 0, 0)
    hull.ratios = np.array(ratios, int).reshape(-1, 2)
    _define_regulated_limits(hull, buses)
    return ends


def _define_regulated_limits(hull: Hull, buses: Ints) -> None:
    """The hull has them only for the whole range of a regulator."""
    corridors, grid, program = hull.corridors, hull.nodes.grid, hull.program
    ratios = {
        (own.branch, own.end): at for own, at in zip(grid.regulators, hull.ratios, strict=True)
    }
    for member in hull.members(corridors.regulated[corridors.corridor[corridors.layout]])[0]:
        variant, layout = corridors.variant[[member]], corridors.layout[[member]]
        branch = grid.variants.branch[variant[0]]
        allowed = hull.nodes.allowed_flow(hull.boxes.rows[[hull.at]], variant)[0, :, 0]
        for end in np.flatnonzero(np.isfinite(allowed) & ~grid.apparent[branch]).tolist():
            share = hull.form(corridors.current[[member], end] / allowed[end] ** 2, layout)
            ratio = ratios.get((branch, end), np.full(2, -1))[None]
            program.add(
                "Regulator-current", share - Terms.of(ratio, times=ratio), upper=ratio[0, 0] < 0
            )
        if np.isfinite(
            limits := grid.variants.angle[variant[0]] + grid.variants.shift[variant]
        ).all():
            own = buses[corridors.corridor[layout]][:, :: 1 if corridors.child_end[member] else -1]
            for sign, limit in zip((-1, 1), limits, strict=True):
                turned = cross_product(own[:, 0], own[:, 1]) * np.exp(-1j * limit)
                program.add("Regulator-angle", turned.imag * sign, upper=0)
