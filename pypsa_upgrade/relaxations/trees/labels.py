"""Labels say what a subtree can draw at each voltage of its top node, and for what money.

Whichever plan holds in the subtree, some label costs no more, has the plan's voltage in its
window, and has in its box what the subtree draws beyond its fixed demand. Labels are merged by
the least cost and the hull of the rest, so any merging is true, and a finer one is tighter.

The labels of all unfinished subtrees lie on one stack, each list sorted by its slices.
"""

import math
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.jit import subroutine

COST, LOW, HIGH, BOX, SLICE, ON = 0, 1, 2, 3, 7, 8  # of a label; `ON` has a bit for each link
MOST_LINKS = 3  # that one list tells apart; each doubles it
MOST_RANKS = 1024  # no `Fineness` has more
COUNT, MADE, FULL = range(3)

Box = tuple[float, float, float, float]


class Fineness(NamedTuple):
    width: float  # of a slice, in squared voltage
    ranks: int  # of cost, in one slice
    tolerance: float  # a box is as good as one that it exceeds by this share of the flow


class Work(NamedTuple):
    stack: Floats
    drafts: Floats  # labels that are not merged yet
    counts: Ints  # the drafts there are, all that were made, and 1 once there was no room for one
    next_draft: Ints  # in the same group
    groups: Ints  # the first draft of each
    ranks: Floats  # [(as ranked, as merged), rank]: labels

    @staticmethod
    def blank(size: int) -> "Work":
        """Memory is taken only as far as it is written to."""
        labels, numbers = np.empty((2, size, ON + 1)), np.empty((2, size), int)
        ranks = np.empty((2, MOST_RANKS, ON + 1))
        return Work(labels[0], labels[1], np.zeros(3, int), numbers[0], numbers[1], ranks)


@subroutine
def draft(
    work: Work, width: float, cost: float, low: float, high: float, box: Box, on: float, only: float
) -> None:
    """A label for each slice that the window reaches, or for the given one."""
    first, last = (only, only) if only >= 0 else (np.floor(low / width), np.floor(high / width))
    while first <= last:
        if work.counts[COUNT] == len(work.drafts):
            work.counts[FULL] = 1
            return
        label = work.drafts[work.counts[COUNT]]
        label[COST], label[SLICE], label[ON] = cost, first, on
        label[LOW] = low if only >= 0 else max(low, first * width * (1 - 1e-15))
        label[HIGH] = high if only >= 0 else min(high, (first + 1) * width * (1 + 1e-15))
        label[BOX], label[BOX + 1], label[BOX + 2], label[BOX + 3] = box
        work.counts[COUNT] += 1
        first += 1


@subroutine
def merge(work: Work, top: int, links: int, ranks: int, tolerance: float) -> int:
    """The drafts become a list on the stack from `top`, whose end is returned.

    A group has one slice and one choice at the links. Its drafts fall into ranks of cost, the
    finest at the cheap end. A draft then joins the cheapest rank that covers it.
    """
    drafts, count, lowest, highest = work.drafts, work.counts[COUNT], math.inf, -1.0
    work.counts[COUNT], work.counts[MADE] = 0, work.counts[MADE] + count
    for at in range(count):
        lowest, highest = min(lowest, drafts[at, SLICE]), max(highest, drafts[at, SLICE])
    choices = 1 << MOST_LINKS if links else 1
    groups = int(highest - lowest + 1) * choices if count else 0
    if groups > len(work.groups) or top + count > len(work.stack):
        work.counts[FULL] = 1
        return top
    for group in range(groups):
        work.groups[group] = -1
    for at in range(count):
        on, left, choice = int(drafts[at, ON]) & links, links, 0
        while left:
            choice, left = 2 * choice + (on & left & -left != 0), left & (left - 1)
        group = int(drafts[at, SLICE] - lowest) * choices + choice
        drafts[at, ON], work.next_draft[at], work.groups[group] = on, work.groups[group], at
    for group in range(groups):
        if work.groups[group] >= 0:
            top = _merge_group(work, work.groups[group], top, ranks, tolerance)
    return top


@subroutine
def _merge_group(work: Work, first: int, top: int, ranks: int, tolerance: float) -> int:
    drafts, ranked, merged = work.drafts, work.ranks[0], work.ranks[1]
    least, most, at, count = math.inf, -math.inf, first, 0
    while at >= 0:
        least, most = min(least, drafts[at, COST]), max(most, drafts[at, COST])
        at, count = work.next_draft[at], count + 1
    ranks = ranks if most > least else 1
    for rank in range(ranks):
        ranked[rank, COST] = merged[rank, COST] = math.inf
    scale, at = 1 / (most - least) if most > least else 0.0, first
    while at >= 0:
        _absorb(
            ranked[int(math.sqrt((drafts[at, COST] - least) * scale) * (ranks - 0.01))], drafts[at]
        )
        at = work.next_draft[at]
    used = 0
    for rank in range(ranks):
        if ranked[rank, COST] < math.inf:
            for column in range(ON + 1):
                ranked[used, column] = ranked[rank, column]
            used += 1
    at = first
    while at >= 0:
        label, rank = drafts[at], 0
        while rank < used - 1 and not _covers(ranked[rank], label, tolerance):
            rank += 1
        _absorb(merged[rank], label)
        at = work.next_draft[at]
    for rank in range(used):
        if merged[rank, COST] < math.inf:
            for column in range(ON + 1):
                work.stack[top, column] = merged[rank, column]
            top += 1
    return top


@subroutine
def _covers(hull: Floats, label: Floats, tolerance: float) -> bool:
    return (
        label[HIGH] <= hull[HIGH]
        and label[LOW] >= hull[LOW]
        and label[BOX] >= hull[BOX] - tolerance
        and label[BOX + 1] <= hull[BOX + 1] + tolerance
        and label[BOX + 2] >= hull[BOX + 2] - tolerance
        and label[BOX + 3] <= hull[BOX + 3] + tolerance
    )


@subroutine
def _absorb(hull: Floats, label: Floats) -> None:
    if hull[COST] == math.inf:
        for column in range(ON + 1):
            hull[column] = label[column]
    hull[COST] = min(hull[COST], label[COST])
    for low in range(LOW, SLICE, 2):
        hull[low], hull[low + 1] = min(hull[low], label[low]), max(hull[low + 1], label[low + 1])


@subroutine
def box_of(label: Floats) -> Box:
    return label[BOX], label[BOX + 1], label[BOX + 2], label[BOX + 3]


@subroutine
def plus(a: Box, b: Box) -> Box:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@subroutine
def times(factor: float, low: float, high: float) -> tuple[float, float]:
    return (factor * low, factor * high) if factor >= 0 else (factor * high, factor * low)


@subroutine
def lowered(work: Work, start: int, stop: int, to: int) -> int:
    """Moves a list down the stack; its new end."""
    for at in range(stop - start):
        for column in range(ON + 1):
            work.stack[to + at, column] = work.stack[start + at, column]
    return to + stop - start
