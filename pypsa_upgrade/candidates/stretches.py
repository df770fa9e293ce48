"""The cost of building sites: one for each connected stretch of lines worked on in a period.

A graph has as many connected parts as it has nodes, less the edges of a spanning forest. The
forest is Martin's (Oper. Res. Lett. 10, 1991), so with whole binaries the count needs no more.
"""

import itertools
from collections.abc import Iterator

import linopy
import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.candidates.built import unbuilt
from pypsa_upgrade.candidates.rules import SITE_COST, Rule, add_rows
from pypsa_upgrade.solvers.terms import Terms
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.equipment import NORMALLY_OPEN, normally_open

STRETCHES = "Upgrade-stretches"


def define_site_cost(
    model: linopy.Model,
    build: Ints,
    toolbox: Toolbox,
    candidates: pd.DataFrame,
    rules: list[Rule],
    shares: xr.DataArray,
) -> None:
    """`build` has the labels of the binaries, [candidate, scenario, year built]."""
    price = next((rule.limit for rule in rules if rule.kind == SITE_COST), None)
    if not price or not (work := _is_work(toolbox, candidates)).any():
        return
    view, options = toolbox.with_new_branches(candidates[work])
    line, names = pd.factorize(options["name"])
    buses = view.table(view.line).loc[names, view.ends(view.line)].to_numpy()
    pairs = np.sort(pd.factorize(buses.ravel())[0].reshape(-1, 2))
    ends, route = np.unique(pairs, axis=0, return_inverse=True)  # twin lines share a route
    coords = list(shares.indexes.values())
    stretches = model.add_variables(0, len(ends), coords or None, STRETCHES)
    paid = (stretches * (price * shares)).sum()
    model.add_objective(model.objective.expression + paid, overwrite=True)
    counts, build = stretches.labels.to_numpy().reshape(-1, 1), build.reshape(len(build), -1)
    for at, (count, where) in enumerate(zip(counts, itertools.product(*coords), strict=True)):
        name = "_in_".join(map(str, [STRETCHES, *where]))
        worked = Terms.of(build[work, at]).into(line, len(names))
        _define_count(model, name, count, worked, route.ravel(), ends)


def _is_work(toolbox: Toolbox, candidates: pd.DataFrame) -> Bools:
    """The options of lines that change more than the state of an open point."""
    table, active = toolbox.table(toolbox.line), toolbox.active_column
    switchable = table.index[table[active].astype(bool) | normally_open(table, active)]
    work = (candidates.component == toolbox.line).to_numpy(copy=True)
    options = candidates[work].copy()
    for column in options.columns.intersection([active, NORMALLY_OPEN]):
        options[column] = options[column].astype(object).mask(options["name"].isin(switchable))
    work[work] = unbuilt(toolbox, options).to_numpy()
    return work


def _define_count(
    model: linopy.Model, name: str, count: Ints, worked: Terms, route: Ints, ends: Ints
) -> None:
    """count >= buses that the work reaches - routes in a forest of those that are worked on"""

    def shares(word: str, size: int) -> Ints:
        coords = [pd.RangeIndex(size, name=f"{name}-{word}-at")]
        return model.add_variables(0, 1, coords, f"{name}-{word}").labels.to_numpy()

    reached, forest = shares("reached", ends.max() + 1), shares("forest", len(ends))
    rows = [Terms.of(reached[end]) - worked for end in ends[route].T]
    rows.append(worked.into(route, len(ends)) - Terms.of(forest))
    rows += [Terms.of(reached[end]) - Terms.of(forest) for end in ends.T]
    rows.append(Terms.of(count) - Terms.of(reached[None]) + Terms.of(forest[None]))
    if meshes := list(_meshes(ends)):
        # In a forest, each route can feed a bus of its own that is not the root.
        feeding = shares("feeding", 2 * sum(len(own) for _, own in meshes)).reshape(-1, 2)
        for root, own in meshes:
            feeds, feeding = (
                np.where(ends[own] == root, -1, feeding[: len(own)]),
                feeding[len(own) :],
            )
            buses, at = np.unique(ends[own].ravel(), return_inverse=True)
            rows.append(Terms.of(feeds) - Terms.of(forest[own]))
            rows.append(Terms.of(reached[buses]) - Terms.of(feeds.ravel()).into(at, len(buses)))
    add_rows(model, f"{name}-count", Terms.stack(*rows), 0.0, np.inf)


def _meshes(ends: Ints) -> Iterator[tuple[int, Ints]]:
    """Sets of routes, each with a root. Every loop lies in one of them and passes its root."""
    whole = nx.Graph((start, end, {"route": at}) for at, (start, end) in enumerate(ends.tolist()))
    left = [whole]
    while left:
        graph = left.pop()
        for block in (buses for buses in nx.biconnected_components(graph) if len(buses) > 2):
            mesh = graph.subgraph(block).copy()
            root = max(sorted(block), key=mesh.degree)
            yield root, np.array([route for _, _, route in mesh.edges(data="route")])
            mesh.remove_node(root)
            left.append(mesh)
