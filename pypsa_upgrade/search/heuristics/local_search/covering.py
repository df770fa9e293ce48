"""The cheapest choice of options that keeps linear rows at or below zero, by ruin and repair.

It takes about a millisecond, and so can price the copper of thousands of topologies.
"""

from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.jit import kernel, subroutine

TINY = 1e-9  # a strain or a relief below it is rounding
IDLE = 1e3  # is taken off the rows of a recourse that is not taken
TRIALS = 8  # of the moves that look best, before a repair is given up
NOISE = 0.3  # on a move's relief for the money, so that repairs differ


class Effort(NamedTuple):
    """It ends with whichever is used up first."""

    rounds: int  # of ruin and repair
    entries: float = np.inf  # that are read


class Covering(NamedTuple):
    """`constant + sum(effect of each chosen option) <= 0` in every row."""

    first: Ints  # per site: its options follow each other
    price: Floats  # per option
    allowed: Bools
    constant: Floats  # per row
    row: Ints  # per entry
    option: Ints
    effect: Floats

    @property
    def site(self) -> Ints:
        """Per option."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def solved(self, choice: Ints, effort: Effort, seed: int) -> tuple[Ints, float, float]:
        """A choice, the excess that it leaves, and the entries that were read.

        Without rounds it only repairs, and drops no upgrade.
        """
        site, rows = self.site, len(self.constant)
        by_row, by_option = _Sparse.blank(rows, self.row), _Sparse.blank(len(site), self.option)
        state = _State(
            choice.copy(),
            self.constant.copy(),
            np.zeros(2),
            np.full((5, len(site)), [[0.0], [0], [-1], [0], [0]]),
            np.zeros((3, len(choice)), int),
            np.array([seed % 2**31 + 1]),
        )
        best = choice.copy()
        strain = _search(
            self,
            _Problem(self.first, site, self.price, self.allowed, by_row, by_option),
            state,
            effort,
            best,
        )
        return best, strain, state.totals[WORK]


class _Sparse(NamedTuple):
    first: Ints
    other: Ints  # the entry's option in a row, or its row in an option
    effect: Floats

    @staticmethod
    def blank(size: int, keys: Ints) -> "_Sparse":
        """`first` stands at each line's end, until the kernel has filled the line backwards."""
        ends = np.cumsum(np.bincount(keys, minlength=size + 1))
        return _Sparse(ends, np.empty(len(keys), int), np.empty(len(keys)))


class _Problem(NamedTuple):
    first: Ints
    site: Ints
    price: Floats
    allowed: Bools
    by_row: _Sparse
    by_option: _Sparse


STRAIN, WORK = range(2)
# An option was last refused in place of RIVAL, as it would have added RISE to row BLOCKER.
RELIEF, IN_ROW, RIVAL, BLOCKER, RISE = range(5)
ACCEPTED, SEEN, QUEUE = range(3)


class _State(NamedTuple):
    choice: Ints
    value: Floats  # per row
    totals: Floats  # (STRAIN, WORK)
    per_option: Floats  # (RELIEF, IN_ROW, RIVAL, BLOCKER, RISE)
    per_site: Ints  # (ACCEPTED, SEEN, QUEUE)
    random: Ints


@kernel
def _search(given: Covering, problem: _Problem, state: _State, effort: Effort, best: Ints) -> float:
    for at in range(len(given.row)):
        row, option = given.row[at], given.option[at]
        _put(problem.by_row, row, option, given.effect[at])
        _put(problem.by_option, option, row, given.effect[at])
        if state.choice[problem.site[option]] == option:
            state.value[row] += given.effect[at]
    accepted, cost, strain, least, lowest = state.per_site[ACCEPTED], np.inf, np.inf, np.inf, np.inf
    for round_ in range(max(effort.rounds, 1)):
        spent = max(round_ / max(effort.rounds, 1), state.totals[WORK] / effort.entries)
        if spent >= 1:
            break
        state.totals[STRAIN] = 0
        for value in state.value:
            state.totals[STRAIN] += max(value, 0.0)
        kept = _ruin(problem, state) if round_ else -1
        _repair(problem, state, kept, NOISE * (round_ > 0))
        left, paid, upgrades = max(state.totals[STRAIN], TINY), 0.0, 1
        if effort.rounds and left <= strain + TINY:
            _prune(problem, state, kept, round_ % 2 > 0)
        for option in state.choice:
            paid, upgrades = paid + problem.price[option], upgrades + (problem.price[option] != 0)
        # A slightly dearer choice is taken too, and the less readily the later it comes.
        slack = 0.2 * abs(paid) / upgrades * _uniform(state) ** 3 * (1 - spent)
        if left < strain - TINY or (left <= strain + TINY and paid <= cost + slack):
            cost, strain = paid, left
            for site in range(len(best)):
                accepted[site] = state.choice[site]
            if strain < lowest - TINY or cost < least:
                least, lowest = cost, strain
                for site in range(len(best)):
                    best[site] = accepted[site]
        for site in range(len(best)):
            if state.choice[site] != accepted[site]:
                _move(problem, state, accepted[site])
    return lowest if lowest > TINY else 0.0


@subroutine
def _put(matrix: _Sparse, line: int, other: int, effect: float) -> None:
    matrix.first[line] -= 1
    matrix.other[matrix.first[line]], matrix.effect[matrix.first[line]] = other, effect


@subroutine
def _uniform(state: _State) -> float:
    """Park and Miller's generator."""
    state.random[0] = state.random[0] * 48271 % 2147483647
    return state.random[0] / 2147483647


@subroutine
def _move(problem: _Problem, state: _State, option: int) -> int:
    """Returns the option that it replaces."""
    matrix, site, change = problem.by_option, problem.site[option], 0.0
    old, state.choice[site] = state.choice[site], option
    for own, sign in ((old, -1.0), (option, 1.0)):
        state.totals[WORK] += matrix.first[own + 1] - matrix.first[own] + 5
        for at in range(matrix.first[own], matrix.first[own + 1]):
            before = state.value[matrix.other[at]]
            state.value[matrix.other[at]] = after = before + sign * matrix.effect[at]
            change += max(after, 0.0) - max(before, 0.0)
    state.totals[STRAIN] += change
    return old


@subroutine
def _ruin(problem: _Problem, state: _State) -> int:
    """Change one site, and undo some upgrades that share a row with it; that site."""
    rows, columns, price = problem.by_row, problem.by_option, problem.price
    option, wanted = -1, _uniform(state)
    for _ in range(20 * len(price)):
        trial = int(_uniform(state) * len(price))
        extra = price[trial] - price[state.choice[problem.site[trial]]]
        acts = columns.first[trial + 1] > columns.first[trial]
        suits = extra < 0 if wanted < 0.7 else acts and (extra == 0) == (wanted < 0.85)
        if suits and problem.allowed[trial] and trial != state.choice[problem.site[trial]]:
            option = trial
            break
        wanted *= 0.995  # in case there is no move of the wanted kind
    if option < 0:
        return -1
    old = _move(problem, state, option)
    line = option if columns.first[option + 1] > columns.first[option] else old
    start, stop, more = columns.first[line], columns.first[line + 1], int(4 * _uniform(state) ** 2)
    for _ in range(12 * more if stop > start else 0):
        row = columns.other[start + int(_uniform(state) * (stop - start))]
        at = rows.first[row] + int(_uniform(state) * (rows.first[row + 1] - rows.first[row]))
        site = problem.site[rows.other[at]]
        today, upgraded = problem.first[site], price[state.choice[site]] > 0
        if more and upgraded and site != problem.site[option] and problem.allowed[today]:
            _move(problem, state, today)
            more -= 1
    return problem.site[option]


@subroutine
def _repair(problem: _Problem, state: _State, kept: int, noise: float) -> None:
    """Take the move with most relief for the money, until the rows hold or none helps."""
    relief, price, sites = state.per_option[RELIEF], problem.price, state.per_site[QUEUE]
    while state.totals[STRAIN] > TINY:
        count, strain = _reliefs(problem, state), state.totals[STRAIN]
        for i in range(count):
            for option in range(problem.first[sites[i]], problem.first[sites[i] + 1]):
                extra = max(price[option] - price[state.choice[sites[i]]], 0.0) + TINY
                useful = relief[option] > TINY and problem.allowed[option] and sites[i] != kept
                relief[option] *= (1 + noise * _uniform(state)) / extra if useful else 0.0
        for _ in range(TRIALS + count):
            best, most = -1, 0.0
            for i in range(count):
                for option in range(problem.first[sites[i]], problem.first[sites[i] + 1]):
                    if relief[option] > most:
                        best, most = option, relief[option]
            if best < 0:
                return
            relief[best] = 0
            old = _move(problem, state, best)
            if state.totals[STRAIN] < strain - TINY:
                break
            _move(problem, state, old)
        else:
            return


@subroutine
def _reliefs(problem: _Problem, state: _State) -> int:
    """What each option takes off the broken rows; the number of sites that are in such rows."""
    rows, relief, in_row = problem.by_row, state.per_option[RELIEF], state.per_option[IN_ROW]
    seen, sites, count = state.per_site[SEEN], state.per_site[QUEUE], 0
    for site in range(len(seen)):
        seen[site] = -1
    state.totals[WORK] += (len(seen) + len(state.value)) / 4
    for row in range(len(state.value)):
        if state.value[row] <= TINY / 10:
            continue
        state.totals[WORK] += 3 * (rows.first[row + 1] - rows.first[row])
        for at in range(rows.first[row], rows.first[row + 1]):
            in_row[rows.other[at]] += rows.effect[at]
        for at in range(rows.first[row], rows.first[row + 1]):
            site = problem.site[rows.other[at]]
            if seen[site] != row:
                is_new, seen[site], now = seen[site] < 0, row, in_row[state.choice[site]]
                if is_new:
                    sites[count] = site
                    count += 1
                for option in range(problem.first[site], problem.first[site + 1]):
                    gain = min(state.value[row], now - in_row[option])
                    relief[option], in_row[option] = gain if is_new else gain + relief[option], 0
    return count


@subroutine
def _prune(problem: _Problem, state: _State, last: int, shuffled: bool) -> None:
    """Give each upgraded site its cheapest option that adds no strain, the dearest site first."""
    price, sites, count = problem.price, state.per_site[QUEUE], 0
    rank = state.per_option[RELIEF]
    for site in range(len(state.choice)):
        if price[state.choice[site]] > 0:
            key = (
                -1.0 if site == last else _uniform(state) if shuffled else price[state.choice[site]]
            )
            at = count
            while at and rank[at - 1] < key:
                rank[at], sites[at] = rank[at - 1], sites[at - 1]
                at -= 1
            rank[at], sites[at], count = key, site, count + 1
    for i in range(count):
        for option in range(problem.first[sites[i]], problem.first[sites[i] + 1]):
            if problem.allowed[option] and price[option] < price[state.choice[sites[i]]]:
                _move_if_harmless(problem, state, option)


@subroutine
def _move_if_harmless(problem: _Problem, state: _State, option: int) -> None:
    """Mostly the row that stood in its way last time still does, and that is quick to see."""
    known, strain, matrix = state.per_option, state.totals[STRAIN], problem.by_option
    state.totals[WORK] += 5
    is_known = known[RIVAL, option] == state.choice[problem.site[option]] and strain <= TINY
    if is_known and state.value[int(known[BLOCKER, option])] + known[RISE, option] > TINY:
        return
    old = _move(problem, state, option)
    if state.totals[STRAIN] > strain + TINY / 10:
        worst, row = -np.inf, 0
        for own in (old, option):
            for at in range(matrix.first[own], matrix.first[own + 1]):
                if state.value[matrix.other[at]] > worst:
                    worst, row = state.value[matrix.other[at]], matrix.other[at]
        _move(problem, state, old)
        known[RIVAL, option], known[BLOCKER, option] = old, row
        known[RISE, option] = worst - state.value[row]
