"""`run_control` against the option that a pandapower network stores."""

import pytest
from grids import table

from pypsa_upgrade import plan_many
from pypsa_upgrade.cli import main


@pytest.fixture
def net(pp):
    """It holds only if its tap changer acts, or with a second circuit."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 8, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 2, 7, 2)
    pp.control.DiscreteTapControl(net, 0, 1.02, 1.04)
    pp.set_user_pf_options(net, run_control=True)
    net.upgrade.add_candidates(table(("line", 0, 100, {"parallel": 2})))
    return net


def test_default_follows_the_stored_option_with_a_warning(pp, net, caplog):
    assert net.upgrade.optimize(run_control=True).cost == 0
    assert "user_pf_options" not in caplog.text
    assert net.upgrade.optimize().cost == 0
    assert "as user_pf_options sets run_control" in caplog.text
    net.upgrade.apply(net.upgrade.optimize(run_control=False))
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() > 0.95


def test_command_line(pp, net, tmp_path):
    pp.to_json(net, grid := str(tmp_path / "grid.json"))
    flags = [], ["--run-control"], ["--no-run-control"]
    assert [main(["check", grid, *flag]) for flag in flags] == [0, 0, 1]


@pytest.mark.soak
def test_fleet(net):
    grids = {"default": net, "off": (net, {"run_control": False})}
    assert plan_many(grids, workers=1, progress=False).cost.tolist() == [0, 100]
