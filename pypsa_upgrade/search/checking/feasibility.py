"""The check of a plan with fixed injections, which learns the cases that matter."""

from collections.abc import Hashable, Iterator
from functools import cached_property

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.clock import Clock, OutOfTime
from pypsa_upgrade.physics.blocks import DOUBT, Blocks, Failure
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.study import INTACT, Breach, Cases, Study, cases_of, worst_of

# Cases that are taken on at a time. Under resupply every feeder has a worst outage of its own.
NEW_CASES, NEW_RESTORATIONS = 6, 16


def count_cases(cases: Cases) -> int:
    return sum(map(len, cases.values()))


def _join(cases: Cases, more: Cases) -> None:
    for situation, rows in more.items():
        cases[situation] = list(dict.fromkeys([*cases.get(situation, []), *rows]))


def _cases_of(failures: list[Failure]) -> Cases:
    cases: Cases = {}
    for failure in failures:
        _join(cases, failure.cases)
    return cases


def _is_clear(failure: Failure) -> bool:
    return failure.excess > TOLERANCE + DOUBT


class FeasibilityCheck:
    """Compiled power flows find the cases that fail, and `Circuit` says how they do."""

    def __init__(self, study: Study, clock: Clock, watched: Cases | None = None) -> None:
        self.study, self.clock = study, clock
        self.watched: Cases = watched if watched is not None else {}
        self._watching: tuple[int, Blocks] | None = None
        self._sound: set[bytes] = set()

    @property
    def watched_count(self) -> int:
        return count_cases(self.watched)

    def holds(self, built: Bools) -> bool:
        """In every case. If it fails only beyond the watched ones, the worst of those join them."""
        return not self._failures(built)

    def fails_plainly(self, built: Bools) -> bool:
        """In a watched case, at a solution so near the limits that `Circuit` finds the same."""
        return any(batch.fails_plainly(built) for batch in self._watched_blocks())

    def breaches(self, built: Bools, most: int | None = None) -> list[Breach]:
        """Broken limits in the watched cases, or in so many of the worst. Empty if all hold."""
        if not (failures := self._failures(built)):
            return []
        # A verdict rests on `Circuit` alone, in case the kernels have found another solution.
        shown = self.breaches_in(built, _cases_of(failures[:most]))
        return shown or self.breaches_in(built, self._everything.cases)

    def breaches_in(self, built: Bools, cases: Cases) -> list[Breach]:
        """As `Study.breaches`, but it gives up once even the grace is over."""
        found: list[Breach] = []
        for finding in self.study.findings(built, cases):
            self._require_time()
            found += finding
        return worst_of(found)

    def shows_further_cases(self, built: Bools) -> bool:
        """Its worst ones join the watched cases, whether or not it holds in those."""
        before = self.watched_count
        self._watch(self._failures_in(built, self._everything))
        return self.watched_count > before

    def watch_worst(self, breaches: list[Breach]) -> None:
        """Take on the worst cases of these that are not watched yet."""
        new = [b for b in breaches if b.row not in self.watched.get(b.situation, [])]
        self._watch(list(_as_failures(new)))

    def watch_also(self, cases: Cases) -> None:
        _join(self.watched, cases)

    @cached_property
    def _everything(self) -> Blocks:
        return Blocks(self.study, self.study.cases())

    def _watched_blocks(self) -> Blocks:
        if self._watching is None or self._watching[0] != self.watched_count:
            self._watching = self.watched_count, Blocks(self.study, self.watched)
        return self._watching[1]

    def _failures(self, built: Bools) -> list[Failure]:
        """Among the watched cases, the worst first."""
        if built.tobytes() in self._sound:
            return []
        found = self._failures_in(built, self._watched_blocks())
        if not found and self.watched_count < count_cases(self._everything.cases):
            started = self.clock.elapsed
            found = self._watch(self._failures_in(built, self._everything))
            if not self.study.outages:  # the plan's profiles take another such pass
                self.clock.reserve(2 * (self.clock.elapsed - started))
        if not found:
            self._sound.add(built.tobytes())
        return found

    def _failures_in(self, built: Bools, blocks: Blocks) -> list[Failure]:
        found: list[Failure] = []
        doubtful = dict(blocks.rest)
        for batch in blocks:
            self._require_time()
            outcome = batch.solve(built)
            for failure in batch.failures(outcome):
                if _is_clear(failure):
                    found.append(failure)
                else:
                    doubtful[failure.situation] = batch.blocks[failure.situation]
        found += _as_failures(self.breaches_in(built, doubtful))
        return sorted(found, key=lambda failure: -failure.excess)

    def _watch(self, failures: list[Failure]) -> list[Failure]:
        """Take on the worst cases, but an outage only if no worse case breaks the same limit.

        The outages along one feeder all overload the same branches, and the worst stands for them.
        """
        most = self.watched_count + (NEW_RESTORATIONS if self.study.resupply else NEW_CASES)
        seen = set[Hashable]()
        for failure in failures:
            limit = self.study.grids[failure.situation.grid].period, failure.limit
            is_new = failure.situation.outage == INTACT or limit not in seen
            if is_new and self.watched_count < most:
                self.watch_also(failure.cases)
            seen.add(limit)
        watched = {(situation, row) for situation, rows in self.watched.items() for row in rows}
        return [
            failure
            for failure in failures
            if all((own, row) in watched for own, rows in failure.cases.items() for row in rows)
        ]

    def _require_time(self) -> None:
        if self.clock.overdue:
            raise OutOfTime


def _as_failures(breaches: list[Breach]) -> Iterator[Failure]:
    """The worst breach of each case."""
    worst: dict[Hashable, Breach] = {}
    for breach in breaches:
        worst.setdefault((breach.situation, breach.row), breach)
    for breach in worst.values():
        limit = breach.kind, breach.element
        yield Failure(breach.excess, breach.situation, cases_of([breach]), limit)
