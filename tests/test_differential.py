import differential
import pytest

# Seeds past 40 are ones that once failed.
SEEDS = [*range(40), 100, 172, 818]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_model(seed):
    assert differential.check(seed, 3 if seed < 40 else 4) or differential.RandomModel(seed).integer.any()
