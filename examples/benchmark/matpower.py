"""Reads the tables of a MATPOWER case file."""

import re
from pathlib import Path

import numpy as np


def read_tables(path: Path, *names: str) -> dict[str, np.ndarray]:
    # Kraftringen's files give the base voltage, which no study uses, as an expression.
    text = re.sub(r"%.*", "", path.read_text(encoding="utf-8")).replace("/sqrt(3)", "")
    tables = re.findall(rf"mpc\.({'|'.join(names)})\s*=\s*\[(.*?)\]", text, re.S)
    return {key: np.loadtxt(body.replace(";", "\n").splitlines(), ndmin=2) for key, body in tables}
