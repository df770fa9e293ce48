"""The errors a user is meant to read."""

from collections.abc import Hashable, Iterable


class UpgradeError(ValueError):
    """Input that cannot be planned or applied. The network is as it was.

    The message lists every problem that was found, each with its row or element.

    Examples
    --------
    >>> try:
    ...     n.upgrade.add_budget(100, ["quadruple"])
    ... except pypsa_upgrade.UpgradeError as error:
    ...     print(error)
    Bad rule: there is no candidate 'quadruple'
    """


def refuse(subject: str, problems: Iterable[str]) -> None:
    """Raise one error that lists every problem, if there are any."""
    found = list(dict.fromkeys(problems))
    if len(found) == 1:
        raise UpgradeError(f"{subject}: {found[0]}")
    if found:
        lines = "".join(f"\n- {problem}" for problem in found)
        raise UpgradeError(f"{subject}, {len(found)} problems:{lines}")


def listed(names: Iterable[Hashable], most: int = 10) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
