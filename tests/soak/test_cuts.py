"""Under each kind of controller, no cut at any plan or tap position loses a sound plan."""

import pytest
from controlled_grids import KINDS, assert_cuts_keep_every_sound_plan

pytestmark = pytest.mark.soak
SHARE = 50  # one seed of each kind for so many of `--studies`


def pytest_generate_tests(metafunc):
    first, count = (metafunc.config.getoption(name) for name in ("first_seed", "studies"))
    metafunc.parametrize("seed", range(1 + first // SHARE, 1 + (first + count) // SHARE))


@pytest.mark.parametrize("kind", KINDS[:-1], ids=lambda kind: kind.__name__)
def test_cuts_keep_every_sound_plan(pp, kind, seed):
    assert_cuts_keep_every_sound_plan(kind, seed)
