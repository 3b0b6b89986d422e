"""How much work a run holds, and how much of it is left."""

import time
from collections.abc import Callable, Iterable, Mapping
from itertools import chain, islice, repeat

from fringecal.progress import State
from fringecal.study.design import costs

Wildcards = Mapping[str, str]

_LIGHT = costs.Cost(seconds=0.5, megabytes=0)  # a rule that states no cost
_TRUSTED_SECONDS = 10.0  # the estimates weigh as much as this much measured work


class Work:
    """The cost of a rule's jobs, here the same for each. The methods take Snakemake's arguments."""

    def __init__(self, cost: costs.Cost = _LIGHT) -> None:
        self._cost = cost

    def of(self, wildcards: Wildcards) -> tuple[costs.Cost, int]:
        """The cost of one realisation, and how many the job has."""
        return self._cost, 1

    def jobs(self) -> Iterable[Wildcards]:
        """The wildcards of each job that the rule may run, first those whose results are missing."""
        return repeat({})

    def mem_mb(self, wildcards: Wildcards, attempt: int) -> int:
        return costs.memory_request_mb(*self.of(wildcards), attempt)

    def runtime(self, wildcards: Wildcards, attempt: int) -> int:
        return costs.time_request_minutes(*self.of(wildcards), attempt)


class Workload:
    """The jobs of one run. counts: how many each rule has, which is all that Snakemake tells beforehand."""

    def __init__(
        self,
        rules: Mapping[str, Work],
        counts: Mapping[str, int],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._rules, self._clock = rules, clock
        self._waiting: dict[str, list[float]] = {}
        self.solves = 0
        for name, count in counts.items():
            rule = rules.get(name, Work())
            work = [*islice(chain(map(rule.of, rule.jobs()), repeat((_LIGHT, 1))), count)]
            self._waiting[name] = [costs.job_seconds(*one) for one in work]
            self.solves += sum(cost.solves * number for cost, number in work)
        self._jobs, self._seconds = sum(counts.values()), sum(map(sum, self._waiting.values()))
        self._running: dict[int, tuple[str, float, float]] = {}
        self._finished, self._finished_seconds, self._spent, self._at_once = 0, 0.0, 0.0, 1

    def estimate(self, cores: int) -> str:
        text = f"To run: {self.solves:,} solves, in {self._jobs:,} jobs. "
        text += f"Estimated time: {costs.duration(self._seconds)} on one core"
        if self._jobs and cores > 1:
            longest = max(chain(*self._waiting.values()))
            text += f", {costs.duration(max(self._seconds / cores, longest))} on {cores}"
        return text + "."

    def start(self, job: int, rule: str, wildcards: Wildcards) -> None:
        if waiting := self._waiting.get(rule):
            seconds = costs.job_seconds(*self._rules.get(rule, Work()).of(wildcards))
            waiting.remove(nearest := min(waiting, key=lambda one: abs(one - seconds)))
            self._running[job] = rule, nearest, self._clock()
            self._at_once = max(self._at_once, len(self._running))

    def finish(self, job: int) -> None:
        if job in self._running:
            _, seconds, began = self._running.pop(job)
            self._finished += 1
            self._finished_seconds += seconds
            self._spent += self._clock() - began

    def fail(self, job: int) -> None:
        """It may be tried again."""
        if job in self._running:
            rule, seconds, _ = self._running.pop(job)
            self._waiting[rule].append(seconds)

    @property
    def is_done(self) -> bool:
        return self._finished == self._jobs

    def state(self) -> State:
        """The estimates are scaled by how long the finished jobs took, with any wait in a cluster's queue."""
        slowness = (self._spent + _TRUSTED_SECONDS) / (self._finished_seconds + _TRUSTED_SECONDS)
        left = [*chain(*self._waiting.values())]
        running = [
            (seconds, (self._clock() - began) / slowness) for _, seconds, began in self._running.values()
        ]
        left += [max(seconds - done, seconds / 10) for seconds, done in running]
        late = [(done - seconds) / 2 for seconds, done in running]  # a job that is late will be later still
        return State(
            f"{self._finished:,} of {self._jobs:,} jobs",
            1 - sum(left) / self._seconds if left else 1,
            slowness * max(sum(left) / self._at_once, *left, *late, 0),
        )
