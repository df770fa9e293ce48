"""Public grids, judged by `runpp` alone."""

import pytest

pytest.importorskip("simbench")
import compare
import studies

OPTIMA = {
    "feeder33": 235.171,
    "lv_rural1": 16.3,
    "lv_semiurb4": 5.28,
    "lv_rural2": 12.0,
    "mv_semiurb": 2586.08,
}


def planned(name, **options):
    net, candidates, snapshots = study = studies.load(name)
    net.upgrade.add_candidates(candidates)
    plan = net.upgrade.optimize(snapshots, **options)
    assert plan.holds
    assert studies.violation(studies.upgraded(net, plan.upgrades), snapshots) <= studies.TOLERANCE
    return study, plan


@pytest.mark.parametrize("name", OPTIMA)
def test_known_optimum_is_proven(name):
    _, plan = planned(name)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(OPTIMA[name]))


def test_qcqp_proves_the_33_bus_feeder():
    _, plan = planned("feeder33", method="miqcqp")
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(OPTIMA["feeder33"]))


@pytest.mark.parametrize("name", studies.SHIPPED)
def test_no_upgrade_can_be_left_out(name):
    (net, _, snapshots), plan = planned(name, mip_gap=0.5)
    assert len(plan.upgrades)
    for label in plan.upgrades.index:
        fewer = studies.upgraded(net, plan.upgrades.drop(label))
        assert studies.violation(fewer, snapshots) > studies.TOLERANCE


def test_benchmark_compares_with_the_rules():
    row = compare.measure("feeder33", whole_year=False)
    assert (row["cost"], row["rules' cost"]) == pytest.approx((235.171, 237.451))
