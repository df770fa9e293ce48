"""How an argument is declared, and what follows from that: its check, its flag and its help."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from numbers import Real
from typing import Any, Literal, Self, get_args, get_origin

from pypsa_upgrade.errors import UpgradeError

Check = Callable[[str, Any], None]


def argument(default: Any, text: str, check: Check | None = None, flag: dict | None = None) -> Any:
    """`flag` puts it on the command line, and holds what `add_argument` cannot tell by itself."""
    return field(default=default, metadata={"text": text, "check": check, "flag": flag})


@dataclass(eq=False)
class Arguments:
    """A group of fields made by `argument`. One whose type is a Literal is checked against that."""

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        return cls(**{f.name: given[f.name] for f in fields(cls) if f.name in given})

    def __post_init__(self) -> None:
        for declared in fields(self):
            name, value = declared.name, getattr(self, declared.name)
            if choices := _choices(declared):
                one_of(name, value, *choices)
            if (check := declared.metadata["check"]) and value is not declared.default:
                check(name, value)


def one_of(name: str, value: object, *allowed: str) -> None:
    if value not in allowed:
        raise UpgradeError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}")


def amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise UpgradeError(f"{name} must be a number of zero or more, not {value!r}")


def flag_of(declared: Field) -> dict[str, Any]:
    """The keywords of `add_argument`. The help is the first sentence of the text."""
    text = re.split(r"\.(?: |$)", declared.metadata["text"])[0].replace("`", "").replace("%", "%%")
    is_plain = declared.default is False or declared.default in (None, "", ())
    text += "" if is_plain else " (default: %(default)s)"
    choices = {"choices": _choices(declared)} if _choices(declared) else {}
    return {"default": declared.default, "help": text} | choices | declared.metadata["flag"]


def entry_of(declared: Field) -> str:
    """For the Parameters of a docstring."""
    kind = re.sub(r"\b[a-z_.]+\.(?=[A-Z])", "", inspect.formatannotation(declared.type))
    text = textwrap.indent(textwrap.fill(declared.metadata["text"], 84), "    ")
    return f"{declared.name} : {kind}, default {declared.default!r}\n{text}"


def _choices(declared: Field) -> tuple[str, ...]:
    return get_args(declared.type) if get_origin(declared.type) is Literal else ()
