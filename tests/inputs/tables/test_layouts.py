"""Long and transposed tables, and first rows of numbers."""

import numpy as np
import pandas as pd
import pytest
from tabular import DATES, DEMAND, FOODS, LONG, ROWS, WIDE, indexed, rows, table, written

import pyomo_ucb as ucb

HOURS = indexed("need", range(3))
BY_HOUR = WIDE.set_axis(range(3), axis=1)
LONG_BY_HOUR = BY_HOUR.rename_axis(columns="hour").stack().rename("need").reset_index()
SCENARIOS = dict(zip(DATES, "abcd", strict=True))
LONG_TABLES = {
    "shuffled": LONG.sample(frac=1, random_state=1),
    "named for the Param": LONG.rename(columns={"sold": "Demand (kg)"}).assign(price=np.arange(12.0)),
    "with other items": pd.concat([LONG, LONG[:2].assign(food=["rice", "Total"])]),
    "with columns of the day": LONG.assign(temperature=np.repeat([3.5, 4, 1, 2], 3), unit="kg"),
    "with full names": LONG.assign(food=DEMAND * 4),
    "in any case": LONG.assign(food=[*FOODS, *map(str.upper, FOODS)] * 2),
    "of scenarios": LONG.replace(SCENARIOS).rename(columns={"date": "weather"}),
    "of numbered scenarios": LONG.assign(date=np.repeat([1, 2, 3, 4], 3)).rename(columns={"date": "k"}),
    "of years and weeks": LONG.drop(columns="date").assign(
        year=np.repeat([24, 25], 6), week=np.repeat([1, 2, 1, 2], 3)
    ),
    "in blocks": LONG.drop(columns="date"),
    "with merged dates": LONG.assign(date=LONG.date.mask(LONG.date.duplicated())),
}


@pytest.mark.parametrize("name", LONG_TABLES)
def test_long_tables(name, tmp_path):
    frame = LONG_TABLES[name]
    assert rows(frame) == ROWS
    assert rows(written(tmp_path, frame.to_csv(index=False))) == ROWS
    german = "Verkauf 2025\n\n" + frame.to_csv(index=False, sep=";", decimal=",")
    assert rows(written(tmp_path, german, encoding="mac_roman")) == ROWS


def test_the_reading_is_told(tmp_path):
    path = written(tmp_path, LONG_TABLES["with other items"].to_csv(index=False))
    assert table(path).reading == (
        f"4 rows of {path}, one for each 'date', with the items in the column 'food' and the values in 'sold', "
        "ignoring 2 other items ('rice', 'Total')"
    )


def test_long_tables_of_several_params_and_indices():
    both = LONG.rename(columns={"sold": "demand"}).assign(price=2 * LONG.sold, fee=np.repeat([1, 2, 3, 4], 3))
    expected = np.column_stack([ROWS, 2 * np.array(ROWS), [1, 2, 3, 4]]).tolist()
    assert rows(both, [*DEMAND, *indexed("price", FOODS), "fee"]) == expected
    melted = both.drop(columns="fee").melt(["date", "food"])
    assert rows(melted, [*DEMAND, *indexed("price", FOODS)]) == [row[:6] for row in expected]

    names = [f"demand[{shop},{food}]" for shop in ("'New York'", "Rome") for food in FOODS]
    shops = pd.concat([LONG.assign(shop="Rome", sold=2 * LONG.sold), LONG.assign(shop="New York")])
    assert rows(shops, names) == [row[:6] for row in expected]
    assert rows(shops.set_index(["date", "shop", "food"]).sold, names) == [row[:6] for row in expected]
    a_column_each = shops.pivot(index=["date", "shop"], columns="food", values="sold").reset_index()
    assert rows(a_column_each, names) == [row[:6] for row in expected]


def test_numbered_items(tmp_path):
    assert rows(written(tmp_path, LONG_BY_HOUR[::-1].to_csv(index=False)), HOURS) == ROWS
    square = LONG_BY_HOUR[:9].assign(date=np.repeat(range(3), 3)).rename(columns={"date": "day"})
    with pytest.raises(ucb.DataError, match="could be in the column 'day' or in the column 'hour'.*items="):
        rows(square, HOURS)
    assert rows(square, HOURS, items="hour") == rows(square, HOURS, time="day") == ROWS[:3]
    assert rows(square, HOURS, items="day") == np.transpose(ROWS[:3]).tolist()
    with pytest.raises(ucb.DataError, match=r"no column for need\[0\].*items="):  # not the first three days
        rows(LONG_BY_HOUR.assign(date=np.repeat(range(4), 3), hour=[1, 2, 3] * 4), HOURS)


def test_long_table_with_probabilities_features_and_tomorrow():
    days = LONG.assign(probability=np.repeat([0.1, 0.2, 0.3, 0.4], 3), rain=np.repeat([0, 1, 0, 2], 3))
    tomorrow = pd.DataFrame({"date": ["2025-02-03"], "rain": [5]})
    read = table(pd.concat([tomorrow, days[::-1]]), time="date", features=["rain"])
    assert (read.rows.tolist(), read.weights.tolist()) == (ROWS, [0.1, 0.2, 0.3, 0.4])
    assert (read.features.rain.tolist(), read.upcoming.rain.tolist()) == ([0, 1, 0, 2], [5])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONG.drop(4), {}, "no row with 'lamb' in the column 'food' for 2025-01-31"),
        (pd.concat([LONG, LONG[4:5]]), {}, "'lamb' twice for 2025-01-31.*row 5.*row 13"),
        (pd.concat([LONG, LONG[4:5]]).replace(SCENARIOS), {}, "'lamb' twice for b"),
        (LONG.replace({"lamb": "mutton"}), {}, r"no row for demand\[lamb\].*fish, mutton, crème"),
        (LONG.assign(left=np.arange(12)), {}, "could be in 'sold', 'left'.*--column 'demand=HEADER'"),
        (LONG.assign(prob=np.arange(12)), {}, "row 2, column 'prob' holds '1', but another"),
        (LONG.assign(sold=LONG.sold.mask(LONG.sold == 40)), {}, "data row 8, column 'sold' is empty"),
        (LONG.replace({DATES[3]: "Total"}), {}, "totals row"),
        (WIDE.T.assign(Total=WIDE.sum()), {}, "'Total': a totals row"),
        (WIDE.T.assign(price=[4, 5, 6]), {}, "'price', which is no date"),
    ],
)
def test_faults_in_a_layout_are_named(frame, options, message):
    with pytest.raises(ucb.DataError, match=message):
        rows(frame, **options)


def test_items_and_values_can_be_chosen():
    other = LONG.replace({"lamb": "mutton"}).assign(left=np.arange(12))
    assert rows(other, columns={"demand": "sold", "demand[lamb]": "mutton"}) == ROWS


@pytest.mark.parametrize("headers", [DATES, list("abcd"), [2021, 2022, 2023, 2024], [9, 4, 7, 1], range(4)])
@pytest.mark.parametrize(("names", "labels"), [(DEMAND, FOODS), (HOURS, range(3))])
def test_transposed_tables(headers, names, labels, tmp_path):
    frame = pd.DataFrame(np.transpose(ROWS), index=pd.Index(labels, name="item"), columns=headers)
    assert rows(frame[::-1], names) == ROWS
    path = written(tmp_path, frame.to_csv())
    if names == HOURS and headers == range(4):
        with pytest.raises(ucb.DataError, match="each row may be.*each column may be.*layout='transposed'"):
            rows(path, names)
        assert rows(path, names, layout="wide") == np.transpose(ROWS[:3]).tolist()
        assert rows(path, names, layout="transposed") == ROWS
    else:
        assert rows(path, names) == ROWS


def test_transposed_table_with_more_rows_and_no_header(tmp_path):
    frame = WIDE.assign(rain=[0, 1, 0, 2], probability=[0.1, 0.2, 0.3, 0.4])[::-1].T.assign(unit="kg")
    read = table(written(tmp_path, frame.to_csv()), time="date", features=["rain"])
    assert (read.rows.tolist(), read.weights.tolist()) == (ROWS, [0.1, 0.2, 0.3, 0.4])
    assert read.features.rain.tolist() == [0, 1, 0, 2]
    assert rows(written(tmp_path, WIDE.T.to_csv(header=False))) == ROWS
    bare = written(tmp_path, WIDE.T.to_csv(header=False, index=False))
    assert rows(bare, layout="transposed") == rows(np.transpose(ROWS), layout="transposed") == ROWS


def test_numbered_rows_are_not_items(tmp_path):
    square = pd.DataFrame(ROWS[:3])
    assert rows(written(tmp_path, square.to_csv()), HOURS) == ROWS[:3]
    with pytest.raises(ucb.DataError, match="ambiguous"):
        rows(written(tmp_path, square.set_axis(list("xyz"), axis=1).to_csv()), HOURS)


@pytest.mark.parametrize("header", [[1, 2, 3], [2023, 2024, 2025], [0, 1, 3], [4711, 815, 9002]])
def test_a_header_of_numbers_is_no_observation(header, tmp_path):
    path = written(tmp_path, pd.DataFrame(ROWS, columns=header).to_csv(index=False))
    with pytest.raises(ucb.DataError, match="may be a header, or an observation"):
        rows(path, HOURS)
    assert rows(path, HOURS, columns=header) == ROWS
    assert rows(path, HOURS, layout="plain") == [header, *ROWS]


def test_an_observation_is_no_header(tmp_path):
    path = written(tmp_path, "2,0,1\n1,1,3\n0,2,2\n3,0,0\n")
    with pytest.raises(ucb.DataError, match="may be a header, or an observation"):
        rows(path, HOURS)
    assert (len(rows(path, HOURS, layout="plain")), rows(path, HOURS, layout="wide")[0]) == (4, [1, 3, 1])
    with pytest.raises(ucb.DataError, match="may be a header"):
        rows(written(tmp_path, pd.Series([3.5, 2.0, 4.25]).to_csv(index=False)), ["demand"])
    for text in ("1,2,3\n4,5,6\n7,8,9\n", "14,31,7\n18,25.5,9\n11,40,6\n", "0,5,9\n3,4,7\n"):
        assert len(rows(written(tmp_path, text))) == text.count("\n")
