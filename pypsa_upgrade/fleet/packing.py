"""Pickles of networks that have been solved."""

import io
import weakref
from typing import Any

import cloudpickle
import linopy


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, linopy.Model):  # it holds a live solver, and planning builds its own
            return type(None), ()
        if type(value) is weakref.ref:  # PyPSA's sub-networks point to their network so
            return (type(None), ()) if value() is None else (weakref.ref, (value(),))
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


unpack = cloudpickle.loads
