"""The hosting capacity of every bus of mv_semiurb, against ten steps of bisection in runpp."""

import logging
import time
import warnings

import pandapower as pp
import pandas as pd
import studies

import pypsa_upgrade  # noqa: F401

STEPS = 10
SAMPLE = 10  # one bus in so many is bisected, and its time stands for the others


def holds(net: pp.pandapowerNet, snapshots: dict | None, bus: int, mw: float) -> bool:
    """The last sgen is the new one. It stops at the first snapshot that fails."""
    net.sgen.loc[net.sgen.index[-1], ["bus", "p_mw"]] = bus, mw
    for label in next(iter(snapshots.values())).index if snapshots else [None]:
        for (element, column), frame in (snapshots or {}).items():
            net[element].loc[frame.columns, column] = frame.loc[label].to_numpy()
        try:
            pp.runpp(net)
        except pp.LoadflowNotConverged:
            return False
        within = net.res_bus.vm_pu.between(net.bus.min_vm_pu - 1e-6, net.bus.max_vm_pu + 1e-6)
        loadings = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
        if not within.all() or loadings.max() > 100.0001:
            return False
    return True


def measure(title: str, net: pp.pandapowerNet, snapshots: dict | None) -> None:
    net.upgrade.hosting_capacity(snapshots=snapshots)  # loads the kernels
    started = time.process_time()
    table = net.upgrade.hosting_capacity(snapshots=snapshots)
    own = time.process_time() - started
    found = table.mw[table.limit != ""]
    assert (found > 0).all(), "the grid must hold as it is"
    new = pp.create_sgen(net, found.index[0], 0.0)
    holds(net, snapshots, found.index[0], 0.0)  # compiles pandapower's
    sample, started = found[::SAMPLE], time.process_time()
    for bus, mw in sample.items():
        low, high = 0.0, 2.1 * mw
        for _ in range(STEPS):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(net, snapshots, bus, middle) else (low, middle)
    theirs = (time.process_time() - started) * len(found) / len(sample)
    agreeing = sum(
        holds(net, snapshots, bus, mw) and not holds(net, snapshots, bus, 1.001 * mw)
        for bus, mw in found.items()
    )
    net.sgen = net.sgen.drop(index=new)
    print(
        f"{title}: {own:.3f} s against {theirs:.1f} s, {theirs / own:.0f} times as fast; "
        f"runpp agrees to 0.1% at {agreeing} of {len(found)} buses"
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    net, candidates, snapshots = studies.load("mv_semiurb")
    net.upgrade.add_candidates(candidates)
    net.upgrade.apply(net.upgrade.optimize(snapshots, time_limit=20))  # today it hosts nothing
    measure("all study cases", net, snapshots)
    measure("the last of them alone", net, None)
