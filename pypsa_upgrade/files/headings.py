"""Tells a column of notes from an attribute that is misspelt or misplaced."""

import difflib
import logging
import re
from collections.abc import Collection, Iterable

import pandas as pd

from pypsa_upgrade.errors import listed
from pypsa_upgrade.files.cells import folded

logger = logging.getLogger(__name__)

UNIT = re.compile(
    r"_?[(\[].*|(_(in|per|k?m|k?a|k?v|[km]?w|[km]?va|[km]?var|ohms?|nf|us|pu|percent|degrees?))+$"
)
# One toolbox's attributes are no notes on the other.
EITHER_TOOLBOX = {
    *["r", "x", "g", "b", "s_nom", "s_max_pu", "num_parallel", "active", "length", "type"],
    *["tap_position", "tap_ratio", "phase_shift", "bus0", "bus1", "p_set", "q_set"],
    *["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "max_i_ka", "sn_mva"],
    *["vk_percent", "vkr_percent", "max_loading_percent", "parallel", "in_service", "std_type"],
    *["tap_pos", "shift_degree", "from_bus", "to_bus", "hv_bus", "lv_bus", "p_mw", "q_mvar"],
    *["df", "tap2_pos", "scaling", "vm_pu", "v_mag_pu_set"],
}


def mistake(heading: object, wanted: Iterable[str], native: Collection[str]) -> str | None:
    """What is wrong with a heading that is none of those wanted; None if it heads notes."""
    word = folded(heading)
    stems = {_stem(name): name for name in wanted}
    stem = _stem(word)
    similar = difflib.get_close_matches(stem, stems, n=1, cutoff=0.75)
    if similar:
        return f"unknown column {heading!r} (did you mean {stems[similar[0]]!r}?)"
    if word in native or stem in map(_stem, EITHER_TOOLBOX):
        return f"unknown column {heading!r}: it is an attribute, but cannot be set here"
    return None


def warn_of_numbers(notes: pd.DataFrame) -> None:
    """A column of numbers may well have been meant to set something."""
    numeric = [
        heading
        for heading, cells in notes.items()
        if len(given := cells.dropna().astype(str))
        and given.str.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?").all()
    ]
    if numeric:
        logger.warning(
            "Column %s is no attribute: it is a note, and sets nothing.", listed(numeric)
        )


def _stem(word: str) -> str:
    return re.sub(r"[\W_]", "", UNIT.sub("", word))
