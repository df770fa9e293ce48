"""A digest of everything that a value holds, the same in every process."""

import copyreg
import functools
import hashlib
import sys
from collections.abc import Hashable, Iterator, Mapping
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.files.litter import contents

SCALARS = (
    NoneType,
    EllipsisType,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    date,
    timedelta,
    np.generic,
)
DATA_FILES = (".json", ".nc", ".h5", ".csv", ".xlsx", ".parquet", ".p", ".pkl", ".yaml", ".toml")
READ_ANEW = "earlier releases left some of this network unread, so their plans do not count"


class Fingerprint:
    """`add` raises an error on a value that cannot be seen through.

    Version 0.1 named results by a digest of the content alone, without its structure, objects
    or globals. `content` is that digest, or None once a value has more than it can tell apart.
    """

    def __init__(self) -> None:
        self.whole = hashlib.sha256()
        self.content: Any = hashlib.sha256()
        self._met: dict[int, tuple[int, Any]] = {}  # it holds each value, so no id is used again

    def add_label(self, label: Hashable) -> None:
        """As `add`, but text that happens to name a file is only text."""
        if isinstance(label, str):
            self._bytes(repr(label).encode())
        else:
            self.add(label)

    def add(self, value: Any) -> None:
        self._structure(type(value).__qualname__)
        if not _in_library(type(value).__module__):
            if self._met_before(value):
                return
            self._beyond_content(type(value), getattr(value, "__dict__", None))
        match value:
            case _ if isinstance(value, SCALARS):
                self._bytes(repr(value).encode())
                if (
                    isinstance(value, str)
                    and value.lower().endswith(DATA_FILES)
                    and Path(value).is_file()
                ):
                    self._beyond_content(Path(value))
            case pd.DataFrame() | pd.Series():
                self._bytes(
                    repr([value.index.tolist(), list(getattr(value, "columns", []))]).encode()
                )
                self._structure(value.name if value.ndim == 1 else list(map(str, value.dtypes)))
                self.add(value.to_numpy())
            case np.ndarray() | pd.Index():
                self._array(np.asarray(value))
            case pypsa.Network():
                self._pypsa(value)
            case Mapping():
                self._mapping(value)
            case list() | tuple():
                self._structure(len(value))
                for item in value:
                    self.add(item)
            case set() | frozenset():
                self._beyond_content(sorted(value, key=repr))
            case PathLike():
                self._path(Path(value))
            case CodeType():
                self.add([value.co_code, value.co_names, value.co_consts])
                self._structure([value.co_varnames, value.co_freevars, value.co_exceptiontable])
            case functools.partial():
                self.add([value.func, value.args, value.keywords])
            case _ if _in_library(type(value).__module__) and self._met_before(value):
                pass
            case FunctionType():
                self._function(value)
            case _:
                self._beyond_content(_state_of(value))

    def _bytes(self, data: bytes) -> None:
        self._structure(len(data))
        self.whole.update(data)
        if self.content:
            self.content.update(data + b"\0")

    def _structure(self, trait: object) -> None:
        self.whole.update(f"{trait!r}\0".encode())

    def _beyond_content(self, *values: Any) -> None:
        self.content = None
        self.add(values)

    def _met_before(self, value: Any) -> bool:
        known = id(value) in self._met
        self._structure(self._met.setdefault(id(value), (len(self._met), value))[0])
        return known

    def _array(self, array: np.ndarray) -> None:
        self._structure([array.dtype, array.shape])
        if array.dtype != object:
            self._bytes(array.tobytes())
            return
        self._bytes(repr(array.tolist()).encode())
        # Such as characteristics, which say little in their repr.
        content = self.content
        self._beyond_content([cell for cell in array.flat if not isinstance(cell, SCALARS)])
        self.content = content

    def _pypsa(self, n: pypsa.Network) -> None:
        parts = sorted((c for c in n.components if c.name != "SubNetwork"), key=lambda c: c.name)
        self._structure(n.name)
        self.add([n.meta, n.snapshot_weightings, {c.name: [c.static, c.dynamic] for c in parts}])
        if n.has_scenarios:
            self._beyond_content(n.scenario_weightings)
        if n.has_periods:
            self._beyond_content(n.investment_period_weightings)
        if "v_reference" in n.c.buses.static or {"v_mag_pu_min", "v_mag_pu_max"} & {
            *n.c.buses.dynamic
        }:
            self._beyond_content(READ_ANEW)
        for part in parts:
            for attribute, curves in getattr(part, "piecewise", {}).items():
                if curves.size:
                    self._beyond_content(part.name, attribute, curves)

    def _mapping(self, mapping: Mapping) -> None:
        hidden = [key for key in mapping if isinstance(key, str) and key.startswith(("res_", "_"))]
        keys = [key for key in mapping if key not in hidden]
        self._structure(keys)
        self.add([[key, mapping[key]] for key in sorted(keys, key=repr)])
        is_network = hasattr(type(mapping), "upgrade")
        if hidden and not is_network:  # in pandapower these are results
            self._beyond_content([[key, mapping[key]] for key in hidden])
        if is_network and _was_read_in_part(mapping):
            self._beyond_content(READ_ANEW)

    def _path(self, path: Path) -> None:
        files = contents(path) if path.is_dir() else [path]
        if path.is_dir() and not (self.content and all(file.is_file() for file in files)):
            # No network's own folder, but one that a function picks from. It may be very large.
            stats = {f.name: f.stat() for f in files if f.suffix.lower() in DATA_FILES}
            self._beyond_content(
                str(path), [(n, s.st_size, s.st_mtime_ns) for n, s in stats.items()]
            )
            return
        for file in files:
            self._bytes(file.name.encode() + (file.read_bytes() if file.is_file() else b""))

    def _function(self, function: FunctionType) -> None:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        own = [cell for cell in cells if cell is not function]
        self.add([function.__qualname__, function.__code__, function.__defaults__, own])
        more = [function.__kwdefaults__, vars(function)]
        if _in_library(function.__globals__.get("__name__")):
            self._structure(function.__module__)
        else:
            names = sorted(set(_names_in(function.__code__)))
            imported = {name: sys.modules[name] for name in names if name in sys.modules}
            more.append(dict(_globals_read(imported | function.__globals__, names, set())))
        if any(more):
            self._beyond_content(more)


def _was_read_in_part(net: Mapping) -> bool:
    columns = [str(c) for table in ("bus", "line", "trafo", "trafo3w") for c in net[table]]
    unread = (c == "v_reference" or "nminus1" in c or "_ikss_ka" in c for c in columns)
    return len(net["controller"]) > 0 or any(unread)


def _in_library(module: str | None) -> bool:
    """Installed code counts by its name; the user's own by what it says and holds."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names or package in ("pypsa", "pandapower", "pypsa_upgrade"):
        return True
    return "-packages" in str(getattr(sys.modules.get(package), "__file__", ""))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _globals_read(
    scope: dict[str, Any], names: list[str], entered: set[str]
) -> Iterator[tuple[str, Any]]:
    """What these names stand for, also as attributes of the user's own modules."""
    for name in (name for name in names if name in scope):
        if not isinstance(value := scope[name], ModuleType):
            yield name, value
        elif not _in_library(value.__name__) and value.__name__ not in entered:
            entered.add(value.__name__)
            yield from ((f"{name}.{k}", v) for k, v in _globals_read(vars(value), names, entered))


def _state_of(value: Any) -> Any:
    """What makes up any other object: mostly, what a pickle of it would hold."""
    match value:
        case type() if _in_library(value.__module__):
            return value.__module__, value.__qualname__
        case type():
            members = {
                name: member
                for name, member in vars(value).items()
                if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
            }
            return value.__qualname__, value.__bases__, members
        case ModuleType() if _in_library(value.__name__):
            return value.__name__
        case ModuleType():
            return {name: member for name, member in vars(value).items() if name[:2] != "__"}
        case MethodType():
            return value.__func__, value.__self__
        case staticmethod() | classmethod():
            return value.__func__
        case property():
            return value.fget
        case functools.cached_property():
            return value.func
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # a global, such as a built-in or a cached function
        return getattr(value, "__module__", None), reduced, getattr(value, "__wrapped__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
