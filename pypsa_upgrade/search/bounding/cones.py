"""The bound of the master with continuous candidates and exact cones."""

from pypsa_upgrade.search.state import Search


def run(search: Search) -> None:
    search.master.include(search.required)
    if not search.master.impossible:
        search.master.solve_with_cones()
    search.prove_from_master()
