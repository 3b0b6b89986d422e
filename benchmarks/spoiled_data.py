"""Fits of many small observations that are spoiled on purpose, beyond the few that the tests can afford.

Each must end within a bounded number of passes and without a traceback, and none may be `converged` with
residuals that the noise cannot explain. The exit status is 1 if one fails.
"""

import argparse
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import spoiled


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=400, help="how many fits")
    parser.add_argument("--toy", action="store_true", help="only three fits")
    parser.add_argument("--verbose", action="store_true", help="print the fits that pass too")
    arguments = parser.parse_args()

    statuses: Counter[str] = Counter()
    failures, most_passes = 0, 0
    for seed in range(arguments.first, arguments.first + (3 if arguments.toy else arguments.count)):
        began = time.process_time()
        try:
            outcome = spoiled.trial(seed)
        except Exception:
            outcome = spoiled.Outcome(str(seed), "traceback", 0, [traceback.format_exc(limit=-4)])
        statuses[outcome.status] += 1
        failures += bool(outcome.faults)
        most_passes = max(most_passes, outcome.passes)
        if outcome.faults or arguments.verbose:
            cost = f"{outcome.passes} passes, {time.process_time() - began:.1f} s"
            print(f"{outcome.case}: {outcome.status}, {cost}", *outcome.faults, sep="; ", flush=True)
    print(", ".join(f"{count} {status}" for status, count in statuses.most_common()))
    print(f"{failures} failed. The longest fit took {most_passes} passes.")
    return int(failures > 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
