"""On the random studies, the compiled power flow reads the limits as `Circuit` does."""

import numpy as np
import pytest
from test_verdicts import folder, pytest_generate_tests  # noqa: F401
from truth import kept_trial

from pypsa_upgrade.physics.blocks import Blocks
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.options import Options
from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.state import Method

pytestmark = pytest.mark.once


def assert_agree(study, built):
    for batch in Blocks(study, study.cases()):
        outcome = batch.solve(built)
        excess = outcome.excess
        for situation, best in zip(batch.situations, outcome.best(), strict=True):
            breaches = study.breaches(built, {situation: batch.blocks[situation]})
            if excess[best] < TOLERANCE - 2e-7:
                assert not breaches
            elif np.isnan(excess[best]) or excess[best] > 1:  # far beyond, solutions may differ
                assert breaches
            elif excess[best] > TOLERANCE + 2e-7:
                assert breaches
                if not batch.resupply:  # else they may rank the ties differently
                    assert breaches[0].excess == pytest.approx(excess[best], abs=2e-7)


def test_kernels_agree_with_the_reference(toolbox, seed, folder):  # noqa: F811
    pytest.importorskip(toolbox)
    network, scope = kept_trial(seed, folder).posed()
    random, compared = np.random.default_rng(seed), []

    def compare(search):
        study, options = search.study, Options(search.study.site)
        for share in (0, 0.3, 0.6, 0.9):
            picked = options.today + random.integers(np.diff(options.first))
            built = options.built(
                np.where(random.random(len(picked)) < share, picked, options.today)
            )
            assert_agree(study, built)
            compared.append(built)

    with strategy.overridden(opening=(), heuristics=(), bounds=(Method(compare, once=True),)):
        plan = network.upgrade.optimize(**scope)
    assert compared or plan.status == "optimal"
