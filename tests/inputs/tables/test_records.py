"""Records as businesses keep them: absent items, logs of transactions, gaps, and the order of the rows."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from tabular import DEMAND, FOODS, LONG, ROWS, WIDE, indexed, rows, table, written

import pyomo_ucb as ucb
from pyomo_ucb import limits

HOURS = indexed("price", range(24))


def log(first="2025-03-03", days=28, count=3000, seed=0):
    """Sales from 8:00 to 20:00. The default first day is a Monday."""
    random = np.random.default_rng(seed)
    seconds = np.sort(86_400 * random.integers(days, size=count) + random.integers(8 * 3600, 20 * 3600, count))
    return pd.DataFrame(
        {
            "when": pd.Timestamp(first) + pd.to_timedelta(seconds, "s"),
            "receipt": np.arange(count),
            "food": random.choice(FOODS, count, p=[0.7, 0.28, 0.02]),
            "qty": random.integers(1, 4, count),
            "price": random.uniform(2, 9, count).round(2),
        }
    )


def totals(sales, alias):
    periods = sales.when.dt.to_period(alias)
    return sales.groupby([periods, "food"]).qty.sum().unstack(fill_value=0)[FOODS].to_numpy().tolist()


def hourly(first, days, zone=None):
    times = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta(days=days), freq="h", tz=zone, inclusive="left")
    level = np.random.default_rng(0).normal(50, 10, days + 1)[(times.tz_localize(None) - pd.Timestamp(first)).days]
    return pd.DataFrame({"time": times, "price": level + np.random.default_rng(1).normal(0, 1, len(times))})


def test_absent_items_are_zeros():
    with pytest.raises(ucb.DataError, match="absent='zero'.*missing=.*period="):
        rows(LONG.drop(4))
    read = table(LONG.drop([4, 6]), absent="zero")
    assert read.rows.tolist() == [ROWS[0], [18, 0, 9], [0, 40, 6], ROWS[3]]
    assert "2 absent rows as zero" in read.reading


def test_a_day_on_which_nothing_sold_and_an_item_that_never_did():
    assert rows(LONG.drop([3, 4, 5]), absent="zero") == [ROWS[0], [0, 0, 0], *ROWS[2:]]
    assert rows(LONG[LONG.food != "lamb"], absent="zero") == [[fish, 0, cream] for fish, _, cream in ROWS]
    with pytest.raises(ucb.DataError, match=r"no row for demand\[lamb\].*mutton"):
        rows(LONG.replace({"lamb": "mutton"}), absent="zero")


@pytest.mark.parametrize("options", [{"absent": "zero"}, {"period": "day"}])
def test_a_weekday_that_never_has_a_row_is_closed(options):
    days = pd.date_range("2025-03-03", periods=56)
    sales = pd.DataFrame({"date": days, "demand": np.arange(1.0, 57)})[days.day_of_week != 6]
    read = table(sales.drop(9), ["demand"], **options)
    assert read.rows[:, 0].tolist() == sales.demand.mask(sales.index == 9, 0).tolist()
    assert "Sundays" in read.reading and "1 period without any row as 0" in read.reading


@pytest.mark.parametrize(("period", "alias"), [("day", "D"), ("D", "D"), ("week", "W"), ("W", "W")])
def test_a_log_is_summed(period, alias):
    sales = log()
    read = table(sales.sample(frac=1, random_state=0), period=period, time="when", items="food")
    assert read.rows.tolist() == totals(sales, alias)
    assert "summing 3,000 rows by" in read.reading and "incomplete" not in read.reading


@pytest.mark.parametrize(
    ("period", "alias"), [("week", "W"), ("W-SAT", "W-SAT"), ("month", "M"), ("M", "M"), ("MS", "M"), ("QE", "Q")]
)
def test_incomplete_ends_are_left_out(period, alias):
    sales = log("2025-02-13", days=370)  # from a Thursday to a Tuesday
    read = table(sales, period=period)
    assert read.rows.tolist() == totals(sales, alias)[1:-1]
    assert "incomplete first" in read.reading and "and last" in read.reading


def test_a_week_that_ends_on_friday_is_complete_if_all_do():
    sales = log()
    sales = sales[sales.when.dt.day_of_week < 5]
    assert rows(sales, period="week") == totals(sales, "W")


def test_daily_rows_are_summed_and_their_features_averaged():
    days = pd.DataFrame({"date": pd.date_range("2025-03-04", periods=27), "demand": range(27), "heat": range(27)})
    read = table(days, ["demand"], period="week", features=["heat"])
    assert read.rows[:, 0].tolist() == [63, 112, 161]
    assert read.features["heat"].tolist() == [9, 16, 23]
    assert read.period == "week"


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%d %H:%M+01:00"])
def test_a_log_in_two_files(form, tmp_path):
    sales = log()
    texts = [part.to_csv(index=False, date_format=form) for part in (sales[:1700], sales[1700:])]
    files = [written(tmp_path, text, f"{at}.csv") for at, text in enumerate(texts)]
    assert rows(files, period="week", items="food") == totals(sales, "W")


def test_a_log_without_quantities_is_counted():
    sales = log()
    assert rows(sales[["when", "food"]], period="day") == totals(sales.assign(qty=1), "D")


def test_a_log_is_refused_without_its_period():
    sales = log().drop(columns=["price", "receipt"])
    for data in (sales, sales.assign(when=sales.when.dt.date)):
        with pytest.raises(ucb.DataError, match="period="):
            rows(data, time="when", items="food")
    with pytest.raises(ucb.OptionError, match="Unknown period 'fortnight'"):
        rows(sales, period="fortnight")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-"])
def test_blank_cells(mark, tmp_path):
    file = written(tmp_path, WIDE.to_csv().replace("25.5", mark))
    with pytest.raises(ucb.DataError, match="row 3, column 'lamb'.*missing='drop'.*missing='impute'"):
        rows(file)
    dropped, imputed = (table(file, missing=way, time="date") for way in ("drop", "impute"))
    assert dropped.rows.tolist() == [ROWS[0], *ROWS[2:]] and len(dropped.times) == 3
    assert "dropping 1 incomplete row" in dropped.reading
    assert np.delete(imputed.rows, 4).tolist() == np.delete(ROWS, 4).tolist()
    assert imputed.rows[1, 1] in (28, 31, 40) and "1 missing value imputed" in imputed.reading


def test_dropping_keeps_the_other_probabilities_in_proportion():
    values = np.array([1, np.nan, 3])
    for data in (values, {"demand": values}):
        assert table(data, ["demand"], [0.1, 0.6, 0.3], missing="drop").weights == approx([0.25, 0.75])
        with pytest.raises(ucb.DataError, match="unequal probabilities"):
            table(data, ["demand"], [0.1, 0.6, 0.3], missing="impute")


def test_an_item_that_was_launched_late():
    sales = log(days=60, count=6000)
    sales = sales[(sales.food != "lamb") | (sales.when >= "2025-03-23")]
    assert "the first 20 of demand[lamb] as 0" in table(sales, period="day").reading
    assert rows(sales, period="day", missing="drop") == totals(sales, "D")[20:]
    lamb = table(sales, period="day", missing="impute").rows[:, 1]
    assert lamb[:20].mean() == approx(lamb[20:].mean(), rel=0.1)


def test_a_missing_hour_follows_its_day():
    series = hourly("2025-01-06", 40)
    with pytest.raises(ucb.DataError, match="no row for 2025-01-09 05:00.*missing="):
        rows(series.drop(77), HOURS)
    complete = series.price.to_numpy().reshape(40, 24)
    assert rows(series.drop(77), HOURS, missing="drop") == np.delete(complete, 3, axis=0).tolist()
    assert table(series.drop(77), HOURS, missing="impute").rows == approx(complete, abs=8)


@pytest.mark.parametrize("has_zone", [True, False])
@pytest.mark.parametrize(("first", "hours"), [("2025-03-20", 23), ("2025-10-16", 25)])
def test_clock_changes(first, hours, has_zone):
    series = hourly(first, 20, "Europe/Berlin")
    local = series.time.dt.tz_localize(None)
    by_hour = series.groupby([local.dt.date, local.dt.hour]).price.mean().unstack().to_numpy()
    series = series if has_zone else series.assign(time=local)
    with pytest.raises(ucb.DataError, match="missing='drop'"):
        rows(series, HOURS)
    assert table(series, HOURS, missing="drop").rows == approx(np.delete(by_hour, 10, axis=0))
    imputed = table(series, HOURS, missing="impute").rows
    assert np.isnan(by_hour).sum() == (hours == 23)
    assert imputed[~np.isnan(by_hour)] == approx(by_hour[~np.isnan(by_hour)])


@pytest.mark.parametrize("form", ["%d.%m.%Y %H", "%Y-%m-%d %Hh", "%d %b %Y %H", "%H:%M", "%I %p", "%H:%M:%S", "%H"])
def test_hours_without_minutes_or_dates(form, tmp_path):
    series = hourly("2025-01-13", 3)
    file = written(tmp_path, series.to_csv(index=False, date_format=form))
    for options in ({}, {"time": "time"}):
        assert table(file, HOURS, **options).rows.ravel() == approx(series.price.to_numpy())


def test_a_missing_hour_among_hours_without_dates():
    series = hourly("2025-01-13", 3)
    with pytest.raises(ucb.DataError, match="no row for 06:00 of day 2"):
        rows(series.assign(time=series.time.dt.time).drop(30), HOURS)


def test_a_table_saved_newest_first_is_reversed():
    numbered = WIDE.reset_index(drop=True).assign(week=range(1, 5))
    for data in (WIDE[::-1], WIDE[::-1].reset_index(), WIDE[::-1].T, numbered[::-1]):
        read = table(data, probabilities=[0.4, 0.3, 0.2, 0.1])
        assert read.rows.tolist() == ROWS and read.weights.tolist() == [0.1, 0.2, 0.3, 0.4]
        assert "newest to oldest" in read.reading
    shuffled = table(WIDE.iloc[[1, 0, 2, 3]])
    assert shuffled.rows[0].tolist() == ROWS[1] and shuffled.unordered == "date"


def test_a_file_past_the_row_limit_is_not_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SCENARIOS", 4)
    assert rows(written(tmp_path, WIDE.to_csv().replace("\n", "\r\n\r\n")), DEMAND) == ROWS
    with pytest.raises(ucb.DataError, match="past the limit of 4 rows"):
        rows(written(tmp_path, "demand\n1\n2,too,many,cells\n3\n4\n5"), ["demand"])


@pytest.mark.parametrize("options", [{"absent": "zero"}, {"period": "day"}])
def test_a_sale_without_an_item_is_not_lost_silently(options):
    data = LONG.assign(food=LONG.food.mask(LONG.index == 4))
    with pytest.raises(ucb.DataError, match="row 5, column 'food' is empty"):
        rows(data, **options)
    assert "ignoring 1 row without an item" in table(data, missing="drop", **options).reading


def test_prices_are_not_summed_as_quantities():
    with pytest.raises(ucb.DataError, match="no column of quantities, only 'price'"):
        rows(log().drop(columns="qty"), period="day")


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_a_log_in_unix_time(unit, tmp_path):
    sales = log()
    numbered = sales.assign(when=(sales.when - pd.Timestamp("1970-01-01")) // pd.Timedelta(1, unit))
    for data in (numbered, written(tmp_path, numbered.to_csv(index=False))):
        assert rows(data, period="day", time="when") == totals(sales, "D")


@pytest.mark.parametrize("first", ["2025-03-20", "2025-10-16"])
def test_hours_that_are_counted_to_23_or_25(first):
    series, names = hourly(first, 20, "Europe/Berlin"), indexed("price", range(1, 25))
    dates = series.time.dt.date
    counted = pd.DataFrame({"date": dates, "hour": series.groupby(dates).cumcount() + 1, "price": series.price})
    with pytest.raises(ucb.DataError, match="missing='drop'"):
        rows(counted, names)
    assert rows(counted, names, missing="impute") == rows(series, names, missing="impute")


def test_times_of_day_beside_numbered_days():
    series = hourly("2025-01-13", 3)
    numbered = series.assign(day=series.time.dt.day, time=series.time.dt.strftime("%H:%M"))
    assert table(numbered, HOURS, time="day").rows.ravel() == approx(series.price.to_numpy())
