import differential
import pytest

# The last three are infeasible and unbounded at once, or diverge under progressive hedging.
SEEDS = [*range(30), 100, 172, 818]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_model(seed):
    assert differential.check(seed, 3 if seed < 30 else 4) or differential.RandomModel(seed).integer.any()
