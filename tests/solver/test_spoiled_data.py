"""Whatever is wrong with the data, a fit ends, and is not converged with residuals that noise cannot explain.

benchmarks/spoiled_data.py runs hundreds of seeds. These are quick ones that cover every spoiler.
"""

import pytest
import spoiled

OF_FRINGES = (0, 61, 42, 23, 4, 65, 27, 8, 69, 31, 12, 73, 54, 35, 16, 58, 39)
OF_READINGS = (6, 7, 14, 18, 48, 60)
ONCE_WRONG = {10: "never ended", 17: "a singular matrix", 26: "shuffled readings were converged"}
SEEDS = (*OF_FRINGES, *OF_READINGS, *ONCE_WRONG)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # numbers may overflow on the way
@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_of_spoiled_data_ends_and_is_not_wrongly_converged(seed):
    outcome = spoiled.trial(seed)
    assert not outcome.faults, outcome


def test_the_seeds_cover_every_spoiler():
    count = len(spoiled.EVERY_SPOILER)
    assert {seed % count for seed in SEEDS} == set(range(count))
