"""The `pypsa-upgrade` command."""

import argparse
import json
import logging
import math
import re
import runpy
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from enum import IntEnum
from importlib.metadata import version
from logging.handlers import MemoryHandler
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from pypsa_upgrade.candidates.rules import is_year
from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.files.networks import FORMATS, read_network, vet_output, write_network
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.reports import tables
from pypsa_upgrade.plan.reports.geojson import require_coordinates
from pypsa_upgrade.plan.reports.sheets import _inert
from pypsa_upgrade.plan.reports.text import HEADLINES
from pypsa_upgrade.planning.arguments import DECLARED, UPGRADES, Effort, Requirements, Scope
from pypsa_upgrade.planning.assumptions import listening
from pypsa_upgrade.planning.declaration import flag_of
from pypsa_upgrade.planning.given import read_upgrades
from pypsa_upgrade.planning.hosting import KINDS
from pypsa_upgrade.planning.load_cases import with_load_cases
from pypsa_upgrade.toolboxes import inventory, toolbox_for
from pypsa_upgrade.toolboxes.spellings import component_among

REPORTS = {
    ".html": Plan.to_html,
    ".csv": Plan.to_csv,
    ".xlsx": Plan.to_excel,
    ".geojson": Plan.to_geojson,
    ".plan": Plan.save,
}
HOSTING_REPORTS = (".csv", ".png", ".svg", ".pdf")
SHOWN_ROWS = 40
LONGEST_ERROR = 2000


class Exit(IntEnum):
    HOLDS = 0
    VIOLATIONS = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    UNKNOWN = 4
    FAULT = 5
    INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UpgradeError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(version("pypsa-upgrade"))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    codes = "; ".join(f"{code.value} {code.name.lower().replace('_', ' ')}" for code in Exit)
    style: dict[str, Any] = {"epilog": f"Exit codes: {codes}.", "allow_abbrev": False}
    parser = _Parser(
        prog="pypsa-upgrade", description="Plan grid upgrades under AC physics.", **style
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)
    plan = commands.add_parser("plan", help="find the cheapest upgrades", **style)
    check = commands.add_parser("check", help="list the limits that the grid breaks", **style)
    evaluate = commands.add_parser("evaluate", help="judge and price given upgrades", **style)
    hosting = commands.add_parser("hosting-capacity", help="find how much can connect", **style)
    for command in (plan, check, evaluate, hosting):
        add = command.add_argument
        add("grid", type=Path, metavar="GRID", help=FORMATS)
        add("--load-cases", type=Path, metavar="FILE", help="CSV or xlsx; default: the grid's own")
        add("--encoding", metavar="NAME", help="the code page of CSV files, such as cp1250")
        add("--json", action="store_true", help="print the result as JSON")
        if command is not check:
            add(
                "--candidates", type=Path, metavar="FILE", help="CSV or xlsx; default: those stored"
            )
    for command in (plan, evaluate):
        add = command.add_argument
        add("--output", type=Path, metavar="OUT", help="where to write the upgraded network")
        add("--period", type=int, metavar="YEAR", help="write only what is due by then to OUT")
        add("--scenario", metavar="NAME", help="also write this scenario's later upgrades to OUT")
        add("--closest", action="store_true", help="write OUT even if the plan does not hold")
        kinds = f"{', '.join(REPORTS)}; may be repeated"
        add("--report", type=Path, action="append", default=[], metavar="FILE", help=kinds)
    evaluate.add_argument("--upgrades", nargs="*", required=True, metavar="UPGRADE", help=UPGRADES)
    add = hosting.add_argument
    add("--buses", nargs="+", metavar="BUS", help="default: all")
    add("--kind", choices=list(KINDS), default="generation", help="what is to connect")
    add("--upgrades", nargs="+", metavar="UPGRADE", help=f"also after {UPGRADES}")
    kinds = f"a table or a map: {', '.join(HOSTING_REPORTS)}; may be repeated"
    add("--report", type=Path, action="append", default=[], metavar="FILE", help=kinds)
    for command, run, taken in (
        (hosting, _hosting, fields(Requirements)),
        (plan, _plan, DECLARED.values()),
        (check, _check, fields(Requirements)),
        (evaluate, _plan, fields(Scope) + fields(Effort)),
    ):
        command.set_defaults(run=run)
        for declared in (each for each in taken if each.metadata["flag"] is not None):
            command.add_argument(f"--{declared.name.replace('_', '-')}", **flag_of(declared))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = _parser().parse_args(words)
        with _messages(), listening():  # so that a plan keeps the warnings about its files
            code, text, data = arguments.run(arguments)
    except (UpgradeError, OSError) as error:
        return _fail(Exit.BAD_INPUT, str(error), "--json" in words)
    except KeyboardInterrupt:
        return _fail(Exit.INTERRUPTED, "interrupted", "--json" in words)
    except Exception as error:
        return _fail(Exit.FAULT, f"unexpected {type(error).__name__}: {error}", "--json" in words)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # under pythonw there is no stream
    shown = text.encode(encoding, "backslashreplace").decode(encoding)
    print(json.dumps(_plain(data), allow_nan=False) if arguments.json else shown)
    return code


def _fail(code: Exit, message: str, as_json: bool) -> int:
    line = " ".join(message.replace(":\n- ", ": ").replace("\n- ", "; ").split())
    cut = line if len(line) <= LONGEST_ERROR else line[:LONGEST_ERROR] + " ..."
    print(f"pypsa-upgrade: error: {cut}", file=sys.stderr)
    if as_json:
        print(json.dumps({"status": "error", "error": line}))
    return code


class _HeldWarnings(MemoryHandler):
    """Warnings wait for the first progress line, so that an early error stands alone."""

    def shouldFlush(self, record: logging.LogRecord) -> bool:
        return record.levelno == logging.INFO


@contextmanager
def _messages() -> Iterator[None]:
    """This package's log, without the headline, which comes with the result."""
    handler = _HeldWarnings(0, target=logging.StreamHandler(), flushOnClose=False)
    handler.addFilter(logging.Filter("pypsa_upgrade"))
    handler.addFilter(lambda record: not record.getMessage().startswith(tuple(HEADLINES.values())))
    root = logging.getLogger()
    handlers, level, root.handlers = root.handlers, root.level, [handler]
    root.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
        handler.flush()
    finally:
        handler.close()
        root.handlers = handlers
        root.setLevel(level)


def _call(network: Any, arguments: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The network to check or plan, and the arguments to do it with."""
    given = {name: value for name, value in vars(arguments).items() if name in DECLARED}
    if cases := arguments.load_cases:
        network, given = with_load_cases(network, given, cases, arguments.encoding)
    if words := arguments.outages:
        every = [word.lower() for word in words] == ["n-1"]
        given["outages"] = "n-1" if every else [_outage(word, network) for word in words]
    for name in ("start", "upgrades"):
        if (words := getattr(arguments, name, None)) is not None:
            given[name] = _upgrades(words, arguments.encoding)
    if words := given.get("probabilities"):
        given["probabilities"] = dict(map(_probability, words))
    given["checks"] = list(map(_function, arguments.checks))
    if paths := given.get("unlike"):
        given["unlike"] = [read_upgrades(path, arguments.encoding) for path in paths]
    return network, given


def _probability(word: str) -> tuple[str, float]:
    name, _, share = word.rpartition("=")
    if not (name and re.fullmatch(r"\d*\.?\d+", share)):
        raise UpgradeError(f"--probabilities takes NAME=SHARE, such as high=0.3, not {word!r}")
    return name, float(share)


def _outage(word: str, network: Any) -> Any:
    """A plus joins the members of one outage, unless it is part of a name."""
    if word.lower() == "n-1":
        return word
    toolbox = toolbox_for(network)
    kinds, parts = (*toolbox.upgradable, *toolbox.units, toolbox.bus), list[str]()
    for part in word.split("+"):
        starts = not parts or (":" in part and component_among(kinds, part.partition(":")[0]))
        parts.append(part if starts else f"{parts.pop()}+{part}")
    return [tuple(part.split(":", 1)) for part in parts]


def _function(word: str) -> Any:
    file, _, name = word.rpartition(":")
    if not Path(file).is_file():
        raise UpgradeError(f"--checks takes FILE:FUNCTION with a Python file, not {word!r}")
    try:
        names = runpy.run_path(file)
    except Exception as error:  # the user's own code may raise anything
        raise UpgradeError(f"Cannot run {file}: {error!r}") from error
    if name not in names:
        raise UpgradeError(f"{file} has no function {name!r}")
    return names[name]


def _upgrades(words: list[str], encoding: str | None) -> Any:
    if len(words) == 1 and Path(words[0]).suffix.lower() in (".plan", ".csv", ".xlsx"):
        return read_upgrades(Path(words[0]), encoding)
    dated = {word: re.fullmatch(r"(.+)@(\d{1,9})", word) for word in words}
    return dict((own[1], int(own[2])) if own else (word, None) for word, own in dated.items())


def _check(arguments: argparse.Namespace) -> tuple[Exit, str, dict[str, Any]]:
    network, given = _call(read_network(arguments.grid), arguments)
    broken = network.upgrade.check(**given)
    if broken.empty:
        return Exit.HOLDS, "Every limit holds.", {"status": "holds", "violations": broken}
    known = inventory.titles(inventory.inventory(toolbox_for(network), broken[:0]))
    if (names := [known.get(at, at) for at in inventory.keys(broken)]) != inventory.keys(broken):
        broken[tables.ELEMENT] = names
    table = broken.head(SHOWN_ROWS).loc[:, (broken != "").any()].to_string(index=False, na_rep="")
    text = f"Broken limits: {len(broken)}, the worst first\n{table}"
    return Exit.VIOLATIONS, text, {"status": "violations", "violations": broken}


def _hosting(arguments: argparse.Namespace) -> tuple[Exit, str, dict[str, Any]]:
    network = read_network(arguments.grid)
    _vet_reports(arguments, HOSTING_REPORTS)
    _add_candidates(network, arguments)
    network, given = _call(network, arguments)
    upgrades = given.pop("upgrades", None)
    found = [
        network.upgrade.hosting_capacity(arguments.buses, arguments.kind, upgrades=own, **given)
        for own in [None, upgrades][: 1 + (upgrades is not None)]
    ]
    table = found[-1].reset_index()
    if upgrades is not None:
        table.insert(1, "mw_before", found[0].mw.to_numpy())
    for path in arguments.report:
        with replacing(path) as draft:
            if path.suffix.lower() == ".csv":
                table.map(_inert).to_csv(draft, index=False, encoding="utf-8-sig")
            else:
                figure = network.upgrade.plot_hosting_capacity(*found)
                figure.savefig(draft, format=path.suffix.lower()[1:], dpi=150)
    shown = table.loc[:, table.ne("").any()].to_string(index=False, float_format="{:.4g}".format)
    return Exit.HOLDS, shown, {"status": "done", "buses": table}


def _add_candidates(network: Any, arguments: argparse.Namespace) -> None:
    if arguments.candidates:
        if rules := len(network.upgrade.rules):
            raise UpgradeError(
                f"--candidates would drop the {rules} rules stored on the grid; leave it out"
            )
        network.upgrade.add_candidates(
            arguments.candidates, replace=True, encoding=arguments.encoding
        )


def _plan(arguments: argparse.Namespace) -> tuple[Exit, str, dict[str, Any]]:
    network = read_network(arguments.grid)
    _vet_outputs(network, arguments)
    _add_candidates(network, arguments)
    if network.upgrade.candidates.empty:
        raise UpgradeError("The grid has no stored candidates: give --candidates FILE")
    planned, given = _call(network, arguments)
    forecasts = given.get("scenarios") or {}
    dated = [given.get("periods") or (), getattr(planned, "periods", ()), *forecasts.values()]
    _vet_period(arguments, sorted({year for own in dated for year in own if is_year(year)}))
    if arguments.scenario not in (None, *forecasts, *toolbox_for(planned).scenarios):
        raise UpgradeError(f"--scenario {arguments.scenario} is no scenario of the study")
    is_given = arguments.command == "evaluate"
    plan = (planned.upgrade.evaluate if is_given else planned.upgrade.optimize)(**given)
    for path in arguments.report:
        REPORTS[path.suffix.lower()](plan, path)
    if (plan.holds or arguments.closest) and arguments.output:
        # A dispatch belongs to its load cases, and those from a file are not the grid's.
        network.upgrade.apply(
            plan,
            dispatch=not arguments.load_cases,
            period=arguments.period,
            scenario=arguments.scenario,
            closest=arguments.closest,
        )
        write_network(network, arguments.output)
    details = {
        "upgrades": tables.upgrades(plan),
        "violations": plan.violations,
        "closest": tables.labelled(plan.closest),
        "restoration": plan.restoration,
        "controls": tables.spans(plan, plan.controls),
        "corrective": tables.actions(plan),
    }
    failed = Exit.VIOLATIONS if is_given else Exit.INFEASIBLE
    code = {"infeasible": failed, "unknown": Exit.UNKNOWN}.get(plan.status, Exit.HOLDS)
    return code, repr(plan), tables.summary(plan) | details


def _vet_outputs(network: Any, arguments: argparse.Namespace) -> None:
    if arguments.output:
        vet_output(network, arguments.output)
    elif arguments.closest or arguments.scenario:
        flag = "--closest" if arguments.closest else "--scenario"
        raise UpgradeError(f"{flag} says what --output writes, so it needs --output")
    _vet_reports(arguments, REPORTS)
    for path in arguments.report:
        if path.suffix.lower() == ".geojson":
            require_coordinates(toolbox_for(network).coordinates(), path)


def _vet_reports(arguments: argparse.Namespace, kinds: Collection[str]) -> None:
    named = (getattr(arguments, name, None) for name in ("start", "unlike", "upgrades"))
    others = [own for words in named for own in words or ()]
    files = filter(None, (arguments.candidates, arguments.load_cases, *others))
    inputs = [Path(own).resolve() for own in files]
    for path in arguments.report:
        if path.suffix.lower() not in kinds:
            raise UpgradeError(f"Cannot write {path}: a report ends in one of {', '.join(kinds)}")
        if not path.resolve().parent.is_dir():
            raise UpgradeError(f"Cannot write {path}: the folder {path.parent} does not exist")
        if path.resolve() in inputs:
            raise UpgradeError(f"Cannot write {path}: it is an input")


def _vet_period(arguments: argparse.Namespace, years: Collection[int]) -> None:
    if arguments.period is None:
        return
    if not arguments.output:
        raise UpgradeError("--period says what --output writes, so it needs --output")
    if arguments.period not in years:
        known = f"those are {listed(years)}" if len(years) else "it has none"
        raise UpgradeError(f"--period {arguments.period} is no period of the study: {known}")


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN and no infinity."""
    if isinstance(value, pd.DataFrame):
        return [_plain(row) for row in value.to_dict("records")]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    value = None if value is pd.NA else value
    return value if value is None or isinstance(value, int | str) else str(value)
