"""The bound of the master as a linear program, with tangents to the cones of its new hulls."""

from pypsa_upgrade.search.state import Search


def run(search: Search) -> None:
    search.master.include(search.required)
    if len(search.master.hulls) > search.hulls_with_tangents:
        search.hulls_with_tangents = len(search.master.hulls)
        search.master.strengthen()
        search.prove_from_master()


def around_incumbent(search: Search) -> None:
    """Starting from tangents at the incumbent's power flow."""
    if (incumbent := search.progress.incumbent) is not None:
        search.master.sharpen(incumbent.built, search.master.cases)
    run(search)
