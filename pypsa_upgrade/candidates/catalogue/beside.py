"""A new cable of any type beside a line that stays."""

from collections.abc import Iterator

from pypsa_upgrade.candidates.catalogue.copper import limits_of, priced, require_lengths
from pypsa_upgrade.candidates.catalogue.offer import Offer
from pypsa_upgrade.candidates.catalogue.prices import Prices
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import unused


def offers(toolbox: Toolbox, prices: Prices) -> Iterator[Offer]:
    """None beside an open line, which it would close."""
    if not prices.beside:
        return
    line, lines = toolbox.line, toolbox.table(toolbox.line)
    closed = [link.line for link in toolbox.equipment.links() if link.closed]
    taken = {*lines.index, *lines.get("name", [])}
    for type_name, price in prices.beside.items():
        sites = priced(toolbox, line, type_name, price)
        sites = sites[sites.index.isin(closed)]
        require_lengths(toolbox, sites.index)
        for name, kv, each in sites.itertuples():
            route = lines.loc[name, [*toolbox.ends(line), toolbox.length_column]].to_dict()
            values = {toolbox.type_column: type_name} | route | limits_of(toolbox, line, name)
            cost = route[toolbox.length_column] * prices.per_km(each, 1, kv)
            yield Offer(line, unused(f"beside {name}", taken), type_name, cost, values)
