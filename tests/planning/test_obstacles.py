"""Without a plan, the result names what stands in the way; with one, what each upgrade cures."""

import pytest
from grids import chain


def long_feeder():
    """Too many plans to list. Lines l1 and l2 are overloaded."""
    return chain("pypsa", (1.0, 11.0, *[0.1] * 5), r=0.1, x=0.1)


@pytest.mark.parametrize("by", ["rows", "a variable of its own"])
def test_the_closest_plan_keeps_to_the_hook(by):
    n, pinned = long_feeder(), ["l1 x2", "l3 x2", "l4 x3"]

    def hook(n, snapshots):
        build = n.model["Upgrade-build"]
        one = 1 if by == "rows" else n.model.add_variables(1, 1, name="one")
        n.model.add_constraints(build.loc[pinned].sum() - 3 * one >= 0, name="these")
        n.model.add_constraints(build.sum() - 3 * one <= 0, name="no more")

    plan = n.upgrade.optimize(extra_functionality=hook)
    assert plan.closest.index.tolist() == pinned
    assert plan.violations[["name", "limit"]].to_numpy().tolist() == [["l2", "loading"]]
    assert "within the rules" in str(plan).splitlines()[0]
