"""The fit keeps what the data show of themselves, and comes nearer to the truth than they do."""

import numpy as np
import pytest
from scipy import stats

from pyomo_ucb.fitting import copula
from pyomo_ucb.fitting.distribution import fit_distribution
from pyomo_ucb.fitting.pooling import Pool, pooled_rates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drawn(rows, support=None, count=512, **keywords):
    return fit_distribution(np.asarray(rows, dtype=float), support, **keywords).draw(count)


def test_each_kind_of_column_stays_what_it_is():
    rng = np.random.default_rng(0)
    rows = np.column_stack([
        rng.poisson(3, 40), rng.random(40) < 0.3, np.full(40, 7.5), rng.gamma(3, 9, 40) * (rng.random(40) < 0.7),
        np.minimum(rng.normal(90, 20, 40), 100), 6 * rng.poisson(15, 40), -rng.lognormal(0, 1, 40), rng.beta(8, 1, 40),
        rng.choice([10, 25, 90], 40),
    ])  # fmt: skip
    count, flag, constant, lumpy, capped, packs, negative, share, levels = drawn(rows, names=list("abcdefghi")).T
    assert (count % 1 == 0).all() and count.min() == 0
    assert set(flag) == {0, 1} and flag.mean() == pytest.approx(rows[:, 1].mean(), abs=0.03)
    assert set(constant) == {7.5}
    assert lumpy.min() == 0 and (lumpy == 0).mean() == pytest.approx((rows[:, 3] == 0).mean(), abs=0.05)
    assert capped.max() == 100 and (capped == 100).mean() == pytest.approx((rows[:, 4] == 100).mean(), abs=0.03)
    assert (packs % 6 == 0).all() and len(set(packs)) > len(set(rows[:, 5]))
    assert negative.max() < 0 and negative.min() < rows[:, 6].min()
    assert share.min() > 0 and share.max() <= 1
    assert set(levels) == {10, 25, 90}


def test_draws_stay_inside_a_stated_support():
    rows = np.random.default_rng(0).uniform(10, 20, (12, 3))
    draws = drawn(rows, (np.array([10, 9, -np.inf]), np.array([20, np.inf, 20.0])))
    assert draws[:, 0].min() >= 10 and draws[:, 1].min() >= 9 and draws[:, [0, 2]].max() <= 20


@pytest.mark.parametrize(("size", "width"), [(30, 4), (10, 15)])
def test_shares_still_sum_to_one(size, width):
    draws = drawn(np.random.default_rng(0).dirichlet(np.full(width, 2.0), size))
    assert draws.sum(axis=1) == pytest.approx(1) and draws.min() >= 0
    assert len(np.unique(draws, axis=0)) > 400


def test_totals_products_and_exclusive_flags_are_kept():
    rng = np.random.default_rng(0)
    a, b, price = rng.poisson(20, 40), rng.poisson(9, 40) + 1, rng.lognormal(1, 0.2, 40)
    rows = np.column_stack([a, b, a + b, price, price * b, 3 - 2 * price, np.eye(3)[rng.integers(0, 3, 40)]])
    a, b, total, price, revenue, other, *flags = drawn(rows, names=list("abcdefghi")).T
    assert (total == a + b).all() and (np.sum(flags, axis=0) == 1).all() and set(np.ravel(flags)) == {0, 1}
    assert revenue == pytest.approx(price * b) and other == pytest.approx(3 - 2 * price)
    assert len(set(price)) > 300


def test_one_coincidence_joins_two_columns_only_where_they_may_be_copies():
    rows = np.ones((20, 2))
    rows[3] = 0
    assert (np.ptp(drawn(rows, has_copies=True), axis=1) == 0).all()
    assert (np.ptp(drawn(rows), axis=1) == 1).any()


def test_a_regime_moves_all_columns_together():
    rng = np.random.default_rng(0)
    rows = rng.gamma(50, 1, (40, 5)) * np.where(np.arange(40) % 5 == 0, 3.0, 1.0)[:, None]
    fitted = fit_distribution(rows)
    high = (fitted.draw(500) > 90).sum(axis=1)
    assert (high == 5).mean() == pytest.approx(0.2, abs=0.02) and (high == 0).mean() == pytest.approx(0.8, abs=0.02)
    assert "2 regimes (79%, 21%)" in fitted.description


def test_a_failure_of_most_suppliers_is_possible_for_the_last_one_too():
    rows = np.ones((30, 5))
    rows[[1, 5, 9, 14, 20, 22, 27], [0, 0, 1, 2, 2, 3, 3]] = 0
    assert 0.005 < (drawn(rows)[:, 4] == 0).mean() < 0.06
    assert drawn(rows, names=["a[1]", "a[2]", "a[3]", "a[4]", "b[1]"])[:, 4].min() == 1


def test_bad_batches_leave_the_gap_and_the_edge_of_the_good_ones():
    rng = np.random.default_rng(1)
    rows = np.where(rng.random((60, 6)) < 0.06, rng.uniform(0.2, 0.4, (60, 6)), rng.uniform(0.8, 0.95, (60, 6)))
    draws = drawn(rows)
    assert ((draws > 0.55) & (draws < 0.78)).mean() < 0.005
    assert (draws < 0.55).mean() == pytest.approx((rows < 0.55).mean(), abs=0.01)


def test_censored_values_count_as_lower_limits():
    demands = np.random.default_rng(0).normal(100, 20, (200, 1))
    is_censored = demands > 110
    guesses = np.where(is_censored, 112 + 10 * np.random.default_rng(1).random((200, 1)), demands)
    draws = drawn(guesses, at_least=np.where(is_censored, 110, np.nan))
    assert np.quantile(draws, 0.95) == pytest.approx(stats.norm(100, 20).ppf(0.95), abs=6)
    assert np.quantile(drawn(guesses), 0.95) < 125


@pytest.mark.parametrize(
    "truth", [stats.lognorm(0.6), stats.uniform(2, 1), stats.t(3), stats.beta(2, 5)], ids=lambda each: each.dist.name
)
def test_quantiles_are_nearer_to_the_truth_than_those_of_the_sample(truth):
    levels, scales, errors = np.array([0.2, 0.5, 0.8, 0.9]), np.array([1, 9, 3, 20, 5, 14]), np.zeros(2)
    for seed in range(5):
        rows = truth.rvs((30, 6), random_state=seed) * scales
        for at, values in enumerate((drawn(rows), rows)):
            reached = truth.cdf(np.quantile(values, levels, axis=0, method="inverted_cdf") / scales)
            errors[at] += ((reached - levels[:, None]) ** 2).sum()
    assert errors[0] < 0.8 * errors[1]


def test_correlations_are_nearer_to_the_truth_than_those_of_the_sample():
    truth = 0.7 ** np.abs(np.subtract.outer(range(10), range(10)))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(10), truth, 30)
    fitted, plain = (np.abs(np.corrcoef(each.T) - truth).mean() for each in (drawn(rows), rows))
    assert fitted < 0.7 * plain


def test_very_many_columns_keep_their_common_factor(monkeypatch):
    monkeypatch.setattr(copula, "_WIDEST", 8)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 1)) + rng.normal(size=(60, 12))
    draws = drawn(rows, names=[f"p{at % 3}[{at}]" for at in range(12)])
    assert draws.sum(axis=1).std() == pytest.approx(rows.sum(axis=1).std(), rel=0.1)


def test_pooling_joins_what_is_alike_and_leaves_what_is_not():
    pool, noise = Pool(list("abcdefghij"), np.eye(10)), np.random.default_rng(0).normal(size=10)
    assert pool.shrunk(noise, np.ones(10))[0].std() < 0.4 * noise.std()
    assert pool.shrunk(100 * noise, np.ones(10))[0] == pytest.approx(100 * noise, abs=0.1)
    rates = pooled_rates(np.array([0.0, 1, 2, 1, 28]), np.full(5, 30.0))
    assert rates[:4].max() < 0.1 and rates[4] > 0.85


def test_the_units_do_not_matter():
    rows = np.random.default_rng(0).lognormal(3, 0.5, (30, 4))
    for unit in (1e-9, 1e9):
        assert drawn(rows * unit).mean(axis=0) / unit == pytest.approx(drawn(rows).mean(axis=0), rel=1e-3)


def awkward_column(rng, size):
    values = [
        rng.normal(size=size), rng.lognormal(0, 3, size), rng.poisson(0.2, size), rng.poisson(4, size),
        rng.random(size) < 0.1, np.zeros(size), np.arange(size), rng.standard_cauchy(size), rng.random(size).round(1),
        1e6 + 1e-6 * rng.random(size), np.maximum(rng.normal(-1, 1, size), 0), np.r_[np.ones(size - 1), 1e9],
        np.clip(rng.normal(0.5, 1, size), 0, 1), rng.choice(rng.random(4), size), 1 + 1e-15 * rng.integers(0, 5, size),
    ]  # fmt: skip
    return values[rng.integers(len(values))] * rng.choice([1.0, 1.0, -1.0, 1e-8, 1e12])


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(25, 600), marks=pytest.mark.long)], ids=["few", "many"]
)
def test_awkward_tables_give_finite_draws_of_the_same_sign(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        size = rng.choice([5, 6, 13, 30, 80])
        rows = np.column_stack([awkward_column(rng, size) for _ in range(rng.integers(1, 9))])
        fitted = fit_distribution(rows)
        draws = fitted.draw(rng.choice([1, 7, 100]))
        assert np.isfinite(draws).all() and fitted.description and 0 <= fitted.doubt(draws) < 1, seed
        assert (draws[:, (rows >= 0).all(axis=0)] >= 0).all(), seed
        assert (draws[:, (rows % 1 == 0).all(axis=0)] % 1 == 0).all(), seed
