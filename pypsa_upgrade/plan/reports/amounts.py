"""Numbers as the reports write them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats


def figures(values: Sequence[float] | pd.Series, among: Floats | None = None) -> list[str]:
    """All with the same few decimals, unless that would show a value as zero."""
    numbers = np.asarray(values, float)
    among = numbers if among is None else among
    finite = among[np.isfinite(among)]
    most = 2 if np.abs(finite).max(initial=0) >= 10 else 4
    digits = next(
        (d for d in range(most) if np.allclose(finite, finite.round(d), 1e-12, 1e-9)), most
    )
    return [
        "" if np.isnan(n) else f"{n:.2g}" if 0 < abs(n) < 10**-most else f"{n:,.{digits}f}"
        for n in numbers.tolist()
    ]


def figure(value: float) -> str:
    return figures([value])[0]


def amount(value: float) -> str:
    """Eight digits, but never with an exponent for being large."""
    return f"{value:,.8g}" if abs(value) < 1e7 else f"{value:,.0f}"


def significant(value: float) -> str:
    """Four digits, as losses range from watts to gigawatts."""
    if np.isnan(value):
        return ""
    return np.format_float_positional(round(value, 9) + 0.0, 4, fractional=False, trim="-")


def with_unit(number: str, unit: str) -> str:
    space = " " * (unit not in ("", "%", "°"))
    return number and number + space + unit


def money(value: float, currency: str) -> str:
    return with_unit(figure(np.round(value) if abs(value) >= 1e5 else value), currency)


def heading(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title
