"""The ways in which people spell a component."""

import re
from functools import cache

SYNONYMS = [
    ("trafo", "transformer"),
    ("trafo3w", "transformer3w"),
    ("shunt", "shuntimpedance"),
    ("gen", "generator"),
    ("storage", "storageunit"),
    ("dcline", "link"),
]


def component_among(components: tuple[str, ...], text: object) -> str | None:
    return _spellings(components).get(_letters(text))


@cache
def _spellings(components: tuple[str, ...]) -> dict[str, str]:
    return {
        word + plural: component
        for component in components
        for own in [_letters(component)]
        for word in next((words for words in SYNONYMS if own in words), [own])
        for plural in ("", "es" if word.endswith(("ch", "s")) else "s")
    }


def _letters(text: object) -> str:
    return re.sub(r"[\s_-]", "", str(text).lower())
