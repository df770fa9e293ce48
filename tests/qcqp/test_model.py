"""The QCQP as users get it: in linopy, as matrices and as a file."""

import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pyscipopt
import pytest
from grids import chain, random_study
from judges import all_plans, assert_holds, solved_pandapower, solved_pypsa, written

from pypsa_upgrade import UpgradeError


def pypsa_values(n, _):
    n = solved_pypsa(n)
    voltage = n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang)
    flows = {
        f"{c}-{key}": n.c[c].dynamic[key]
        for c in ("Line", "Transformer")
        for key in ("p0", "q0", "p1", "q1")
    }
    return flows | {"Bus-v_real": voltage.map(np.real), "Bus-v_imag": voltage.map(np.imag)}


def pandapower_values(net, snapshots):
    rows = {}
    for solved in solved_pandapower(net, snapshots):
        import pandapower

        pandapower.runpp(solved, tolerance_mva=1e-11, numba=False)
        voltage = solved.res_bus.vm_pu * np.exp(1j * np.radians(solved.res_bus.va_degree))
        found = {"Bus-v_real": voltage.map(np.real), "Bus-v_imag": voltage.map(np.imag)}
        for element, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for end, side in enumerate(sides):
                found[f"{element}-p{end}"] = solved[f"res_{element}"][f"p_{side}_mw"].copy()
                found[f"{element}-q{end}"] = solved[f"res_{element}"][f"q_{side}_mvar"].copy()
        for key, values in found.items():
            rows.setdefault(key, []).append(values)
    return {key: pd.DataFrame(values).reset_index(drop=True) for key, values in rows.items()}


@pytest.mark.parametrize(("seed", "flow_limit"), [(0, "current"), (1, "current"), (2, "apparent")])
def test_power_flow_satisfies_every_row_and_a_perturbed_one_does_not(toolbox, seed, flow_limit):
    network, candidates, snapshots = random_study(toolbox, seed, meshed=True, buses=5, stress=0.4)
    network.upgrade.add_candidates(candidates)
    network.upgrade.create_model(snapshots, flow_limit=flow_limit)
    form, random, plans = (
        network.upgrade.standard_form(),
        np.random.default_rng(seed),
        all_plans(candidates),
    )
    assert form.rows.is_unique
    for at in random.choice(len(plans), 4):
        solve = pypsa_values if toolbox == "pypsa" else pandapower_values
        values = solve(written(network, candidates.loc[plans[at]]), snapshots)
        z, y = (
            np.nan_to_num(
                [
                    values[variable].loc[snapshot].get(name, 0)
                    for variable, snapshot, name in names.index
                ]
            )
            for names in (form.z, form.y)
        )
        a = candidates.index.isin(plans[at])
        assert form.violation(z, y, a).max() <= 1e-8
        assert ((z >= form.z.lower - 1e-8) & (z <= form.z.upper + 1e-8)).all()
        row = random.integers(len(form.rows))
        by_hand = z @ form.Q[row] @ z + y @ form.R[row] @ y + (form.q @ y + form.m @ a)[row]
        assert form.alpha[row] - 1e-8 <= by_hand <= form.beta[row] + 1e-8
        assert form.violation(z + 1e-4 * random.normal(size=len(z)), y, a).max() > 1e-5
        assert form.violation(z, y, candidates.index.isin(plans[at - 1])).max() > 1e-5


def test_overload_breaks_its_own_named_row():
    n = chain("pypsa", r=0.5, x=0.5)
    n.upgrade.create_model()
    form, values = n.upgrade.standard_form(), pypsa_values(n, None)
    z, y = ([values[v].loc[s, name] for v, s, name in names.index] for names in (form.z, form.y))
    broken = form.violation(z, y, np.zeros(4))
    assert broken["Branch-current"].gt(1e-8).to_dict() == {
        "Line l1, now": True,
        "Line l2, now": False,
    }


def test_rows_added_between_create_and_solve_bind(toolbox):
    network = chain(toolbox, (3.0, 3.0))
    model = network.upgrade.create_model()
    assert model is network.model
    far_end = model["Bus-v_real"].isel(name=-1)
    model.add_constraints(far_end >= 0.968, name="stiffer")
    plan = network.upgrade.solve_model()
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x2"])
    assert model["Bus-v_real"].solution.isel(name=-1).item() >= 0.968 - 1e-6
    assert model.objective.value == pytest.approx(10)
    assert_holds(network, plan)


def test_free_dispatch_keeps_pypsas_rows_and_drops_its_linear_physics():
    n = chain("pypsa")
    model = n.upgrade.create_model(dispatch="free")
    assert {"Generator-fix-p-upper", "Bus-nodal_balance"} <= set(model.constraints)
    assert "Line-s" not in model.variables
    form = n.upgrade.standard_form()
    source = form.rows.get_loc(("Bus-active_balance", "b0, now"))
    assert form.alpha[source] == 0 < form.beta[source] < np.inf


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_written_model_is_solved_from_the_file(tmp_path, suffix):
    n, path = chain("pypsa"), tmp_path / f"model{suffix}"
    n.upgrade.add_at_most(0, ["l1 x2"])
    n.upgrade.create_model()
    n.upgrade.write_model(path)
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(16)
    gurobi = pytest.importorskip("gurobipy").read(str(path))
    gurobi.optimize()
    assert gurobi.ObjVal == pytest.approx(16)


def test_solve_model_needs_a_current_model():
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match="create_model"):
        n.upgrade.solve_model()
    n.upgrade.create_model()
    n.lines.loc["l1", "x"] = 3.0
    with pytest.raises(UpgradeError, match="changed after create_model"):
        n.upgrade.solve_model()


def test_model_too_large_for_the_bundled_gurobi_licence():
    gurobipy = pytest.importorskip("gurobipy")
    probe = gurobipy.Model()
    probe.addVars(5000)
    with contextlib.suppress(gurobipy.GurobiError):
        probe.optimize()
        pytest.skip("a full licence is installed")
    with pytest.raises(UpgradeError, match='solver_name="scip"'):
        chain("pypsa", [0.12] * 40, r=0.2, x=0.2).upgrade.optimize(
            method="miqcqp", solver_name="gurobi"
        )


@pytest.mark.once
def test_missing_solver_says_what_to_install():
    code = (
        "import sys, pypsa, pypsa_upgrade; sys.modules['gurobipy'] = None;"
        "pypsa.Network().upgrade.optimize(solver_name='gurobi')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install gurobipy" in result.stderr
