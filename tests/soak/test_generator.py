"""The random studies cover what they are meant to, and their judge's short cuts change nothing."""

from collections import Counter

import numpy as np
import plans
import pytest
import wiring
from traits import TRAITS, draw_sketch, draw_traits
from trial import kind_of


def sketches(count):
    for seed in range(count):
        random, kind = np.random.default_rng(seed), kind_of(seed)
        yield draw_sketch(random, kind, draw_traits(random, kind))


def test_every_trait_is_drawn_and_about_half_the_studies_are_plain_trees():
    drawn = list(sketches(400))
    names = Counter(name for sketch in drawn for name in sketch.traits)
    assert names.keys() == {trait.name for trait in TRAITS}
    trees = [wiring.is_tree(sketch, {}) and not sketch.tables["gen"] for sketch in drawn]
    assert 0.45 < np.mean(trees) < 0.65


@pytest.mark.once
def test_cases_side_by_side_read_as_each_alone(pp):
    from pandapower_bench import PandapowerBench

    wanted = {"parallel transformers", "movable open points", "voltage control"}
    sketch = next(s for s in sketches(2000) if wanted <= s.traits and s.kind == "small")
    sketch.scope["run_control"] = False
    changes = [sketch.changes(plans.random_plan(sketch)) for _ in range(5)]
    bench, cases = PandapowerBench(sketch), [(own, 0) for own in changes]
    assert bench.batches
    for case, together in zip(cases, bench.readings(cases), strict=True):
        for key, alone in bench.readings([case])[0].items():
            np.testing.assert_allclose(together[key], alone, atol=1e-6)
