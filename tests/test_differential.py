import pytest
from differential import formulations, huge, numbers

# The last three are infeasible and unbounded at once, or diverge under progressive hedging.
SEEDS = [*range(30), 100, 172, 818]
# On the later ones, HiGHS calls a feasible program infeasible, misses a cost beside a penalty, or breaks a row at 1e9.
HARD_SEEDS = [*range(30), 62, 72, 116, 190, 343, 480, 778, 922, 1056, 1097, 1218, 1339, 3052]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_model(seed):
    assert formulations.check(seed, 3 if seed < 30 else 4) or formulations.RandomModel(seed).integer.any()


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_hard_numbers(seed):
    assert [outcome for outcome in numbers.check(seed) if outcome.startswith(("refused", "open"))] == []


# On the last, HiGHS calls the program unbounded, and then infeasible with its switch on.
@pytest.mark.parametrize("seed", [*range(6000, 6005), 6264])
def test_huge_ms(seed):
    assert [outcome for outcome in huge.check(seed) if outcome.startswith(("refused", "open"))] == []
