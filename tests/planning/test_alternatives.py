"""`unlike`, against enumeration."""

import pytest
from grids import chain, random_study, soaked
from judges import assert_holds, assert_optimum, cheapest

from pypsa_upgrade import UpgradeError


def elements(rows):
    return set(zip(rows.component, rows["name"], strict=True))


@pytest.mark.parametrize(
    ("seed", "sites"), [(1, 3), *soaked(*((seed, 4) for seed in range(2, 10)))]
)
@pytest.mark.once
def test_each_is_the_cheapest_on_other_elements(toolbox, seed, sites):
    study = random_study(toolbox, seed, meshed=seed % 2 == 0, sites=sites)
    network, candidates, snapshots = study
    network.upgrade.add_candidates(candidates)
    plans = []
    while len(plans) < 3:
        plan, seen = (
            network.upgrade.optimize(snapshots, unlike=plans),
            [elements(p.upgrades) for p in plans],
        )
        if len(plans) == 2 or not plan.holds:
            assert_optimum(
                plan,
                cheapest(study, lambda own, seen=seen: elements(candidates.loc[own]) not in seen),
            )
        if not plan.holds:
            break
        assert elements(plan.upgrades) not in seen
        assert_holds(network, plan, snapshots)
        plans.append(plan)


@pytest.mark.parametrize("method", ["auto", *soaked("miqcqp")])
def test_another_cable_on_the_same_route_is_no_alternative(method, caplog):
    n = chain("pypsa", r=0.5, x=0.5)
    second = n.upgrade.optimize(unlike=[["l1 x3"]], method=method)
    assert second.upgrades.index.tolist() == ["l1 x2", "l2 x2"]
    assert "only adds Line l2 to an earlier one" in caplog.text
    last = n.upgrade.optimize(unlike=[["l1 x3"], second], method=method)
    assert last.status == "infeasible"
    with pytest.raises(UpgradeError, match="'infeasible' has no upgrades"):
        n.upgrade.optimize(unlike=last)


@pytest.mark.soak
def test_another_year_is_no_alternative():
    n, periods = chain("pypsa", r=0.5, x=0.5), {2030: ["now"], 2040: ["now"]}
    first = n.upgrade.optimize(periods=periods, discount_rate=0.05)
    second = n.upgrade.optimize(periods=periods, discount_rate=0.05, unlike=first, start=first)
    assert second.upgrades.period.to_dict() == {"l1 x2": 2030, "l2 x2": 2040}


def test_labels_alone_are_no_list_of_plans():
    with pytest.raises(UpgradeError, match="neither a plan nor a list of labels"):
        chain("pypsa").upgrade.optimize(unlike=["l1 x2"])
