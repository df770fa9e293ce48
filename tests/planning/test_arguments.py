"""Signatures, the command line and the manual agree with the arguments' one declaration."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

from pypsa_upgrade.accessor import UpgradeAccessor
from pypsa_upgrade.cli import _parser
from pypsa_upgrade.planning.arguments import DECLARED, Earlier, Effort, Requirements, Scope

DOCS = Path(__file__).parents[2] / "docs"
TAKEN = {
    "check": fields(Requirements),
    "optimize": fields(Scope) + fields(Effort) + fields(Earlier),
    "evaluate": fields(Scope) + fields(Effort),
    "hosting_capacity": fields(Requirements),
    "create_model": fields(Scope),
    "solve_model": [declared for declared in fields(Effort) if declared.name != "method"],
}
OWN = {"evaluate": ["upgrades"], "hosting_capacity": ["buses", "kind", "upgrades"]}


def page(name):
    """Without the markup of its links."""
    return re.sub(r"\[([^][]+)\]\([^()]+\)", r"\1", (DOCS / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("method", TAKEN)
def test_signature(method):
    _, *parameters = inspect.signature(getattr(UpgradeAccessor, method)).parameters.values()
    parameters = [p for p in parameters if p.name not in OWN.get(method, [])]
    found = {p.name: (p.annotation, p.default) for p in parameters}
    assert found == {declared.name: (declared.type, declared.default) for declared in TAKEN[method]}
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    assert positional == ([] if method == "solve_model" else ["snapshots"])


@pytest.mark.parametrize(
    ("command", "method"),
    [
        ("check", "check"),
        ("plan", "optimize"),
        ("evaluate", "evaluate"),
        ("hosting-capacity", "hosting_capacity"),
    ],
)
def test_command_line(command, method, capsys):
    flagged = {d.name: d.default for d in TAKEN[method] if d.metadata["flag"] is not None}
    parsed = vars(
        _parser().parse_args([command, "grid.nc", *["--upgrades"] * (command == "evaluate")])
    )
    assert {name: parsed[name] for name in parsed.keys() & DECLARED} == flagged
    with pytest.raises(SystemExit):
        _parser().parse_args([command, "--help"])
    shown = capsys.readouterr().out
    for flag in (f"--{name.replace('_', '-')}" for name in flagged):
        assert flag in shown
        assert re.search(f"`{flag}[` ]", page("command-line.md")), f"the manual lacks {flag}"


def test_reference():
    rows = [
        f"| `{name}` | `{declared.default!r}` | {declared.metadata['text']} |".replace(
            "`'", '`"'
        ).replace("'`", '"`')
        for name, declared in DECLARED.items()
    ]
    table = page("reference.md").split("| argument | default | meaning |\n")[1].split("\n\n")[0]
    assert table.splitlines()[1:] == rows
    assert f"`check` takes the arguments down to `{TAKEN['check'][-1].name}`" in page(
        "reference.md"
    )
