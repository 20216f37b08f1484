"""Dates as people spell them, features, and tables in several files."""

import datetime

import numpy as np
import pandas as pd
import pytest
from common import SHARED
from tabular import DATES, FOODS, LONG, ROWS, WIDE, indexed, rows, table, written

import pyomo_ucb as ucb
from pyomo_ucb.inputs.features.given import read_feature, read_given, read_time

DAYS = pd.to_datetime(DATES)
WEATHER = pd.DataFrame({"date": DATES, "temperature": [3.5, -1, 0, 8], "sky": ["Sun", "rain", "ｓun. ", "Sun"]})
FULL = WIDE.reset_index().merge(WEATHER)
ASKED = {"time": "date", "features": ["weekday", "temperature", "sky"]}


def days_of(times):
    return times.astype("datetime64[D]").astype(str).tolist()


def dated(cells, **options):
    return table({"date": cells, "x": list(range(len(cells)))}, ["x"], time="date", **options)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y", "%B %d, %Y",
        "%A, %d. %B %Y", "%a %m/%d/%Y 1:30 PM", "%Y-%m-%dT23:30:00-08:00", "%Y-%m-%d 00:30 CET", "%Y年%m月%d日",
        "%G-W%V-%u", "%d.%m.%Y, 08:00 Uhr",
    ],
)  # fmt: skip
def test_spelled_dates_order_the_rows(form, tmp_path):
    frame = WIDE.set_axis(DAYS.strftime(form).rename("Date"))[::-1]
    read = table(written(tmp_path, frame.to_csv()), time="date")
    assert (read.rows.tolist(), days_of(read.times)) == (ROWS, DATES)


def test_other_kinds_of_time():
    serials, unix = [45687, 45688, 45689.0, "45690"], [day.timestamp() * 1000 for day in DAYS]
    foreign = ["30 janv. 2025", "31. Januar 2025", "1 de febrero de 2025", "2nd Feb 2025"]
    for cells in (serials, unix, foreign, [day.date() for day in DAYS], DAYS.to_period("D"), DAYS.to_numpy()):
        assert days_of(dated(cells).times) == DATES
    for index in (DAYS, DAYS.tz_localize("Asia/Tokyo")):
        assert days_of(table(WIDE.set_axis(index), time="day").times) == DATES
    assert days_of(dated(["2024-12", "Jan 2025", "2025Q2"]).times) == ["2024-12-01", "2025-01-01", "2025-04-01"]
    assert dated([2021, 2019, 2020]).times.tolist() == [2019, 2020, 2021]
    assert dated(["2025-10-26T02:00+01:00", "2025-10-26T02:30+02:00"]).rows.tolist() == [[1], [0]]


def test_day_and_month_are_settled_or_asked_about():
    assert days_of(dated(["01.02.2024", "02.02.2024"]).times)[0] == "2024-02-01"
    assert days_of(dated(["01/02/2024", "01/13/2024"]).times)[0] == "2024-01-02"
    assert days_of(dated(["01/02/2024"], dayfirst=True).times) == ["2024-02-01"]
    assert days_of(dated(["01/02/2024"], dayfirst=False).times) == ["2024-01-02"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024"], "row 1.*1 February 2024 or 2 January 2024.*dayfirst"),
        (["13/02/2024", "02/14/2024"], "row 2.*ambiguous beside '13/02/2024'"),
        (["24/12/29", "24/12/30"], "year first or last"),
        (["2024-03-01", "2024-03-02", "1 Mar 2024"], "2024-03-01 comes twice.*row 1.*row 3"),
        (["2024-02-28", "2024-02-30"], "row 2, column 'date' holds '2024-02-30', which is no date"),
        (["3 Mar", "4 Mar"], "no date.*with its year"),
        (["2024-02-28", None], "row 2, column 'date' is empty"),
    ],
)
def test_bad_dates_are_named(cells, message):
    with pytest.raises(ucb.DataError, match=message):
        dated(cells)


def test_features_and_probabilities_follow_their_rows(tmp_path):
    path = written(tmp_path, FULL.assign(open=[True, False] * 2)[::-1].to_csv(index=False, sep=";", decimal=","))
    read = table(path, probabilities=[0.4, 0.3, 0.2, 0.1], time="date", features=[*ASKED["features"], "Month", "open"])
    assert read.weights.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert read.features.to_dict("list") == {
        "weekday": ["Thursday", "Friday", "Saturday", "Sunday"],
        "temperature": [3.5, -1, 0, 8],
        "sky": ["Sun", "rain", "Sun", "Sun"],
        "Month": ["January", "January", "February", "February"],
        "open": [1, 0, 1, 0],
    }
    assert table(FULL.assign(shop=pd.Categorical([1, 2, 1, 2])), features="shop").features.shop[1] == "2"


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FULL.assign(temperature=[1, None, 2, 3]), ASKED, "row 2, column 'temperature' is empty"),
        (FULL.assign(temperature=[1, 2, "mild", 3]), ASKED, "row 3, column 'temperature' holds 'mild'"),
        (FULL.assign(sky=["a", "b", "b", "#N/A"]), ASKED, "row 4, column 'sky' holds a missing value"),
        (FULL.assign(fish=[1, None, 2, 3]), ASKED, "row 2, column 'fish' is empty"),
        (FULL.assign(fish=[1, 2, 3, None]), ASKED, "row 4, column 'fish' is empty"),
        (FULL, {"features": ["temprature"]}, "Did you mean 'temperature'"),
        (FULL, {"features": ["fish"]}, "uncertain itself"),
        (FULL, {"features": ["weekday"]}, "time="),
        (FULL, {"time": "data"}, "Did you mean 'date'"),
        (ROWS, {"time": "date"}, "An array has no column named 'date'"),
    ],
)
def test_bad_features_are_named(frame, options, message):
    with pytest.raises(ucb.DataError, match=message):
        table(frame, **options)


def test_tomorrow_is_set_aside(tmp_path):
    tomorrow = pd.DataFrame({"date": ["2025-02-03"], "temperature": [9], "sky": ["fog"]})
    together = written(tmp_path, pd.concat([tomorrow, FULL]).to_csv(index=False))
    for data in (together, [WIDE, pd.concat([WEATHER, tomorrow])]):
        read = table(data, **ASKED)
        assert (read.rows.tolist(), len(read.features), days_of(read.upcoming.index.values)) == (
            ROWS,
            4,
            ["2025-02-03"],
        )
        assert read.upcoming.values.tolist() == [["Monday", 9, "fog"]]
        assert read.reading.endswith("1 upcoming row without outcomes")
    with pytest.raises(ucb.DataError, match="row 2, column 'fish' is empty"):
        table(together)


def test_typed_values_are_read_as_the_table_is():
    read = table(FULL.assign(date=DAYS.strftime("%d/%m/%Y"), weekday=["THU", "FRI", "SAT", "SUN"]), **ASKED)
    assert read_time("07/02/2025", read) == read_time(datetime.date(2025, 2, 7), read) == np.datetime64("2025-02-07")
    assert [read_feature("weekday", day, read) for day in ("friday", "Fr", "Mon")] == ["FRI", "FRI", "Mon"]
    given = read_given({"Date": "7 Feb 2025", "temperature": "12,5", "sky": "SUN"}, read)
    assert given.values.tolist() == [["FRI", 12.5, "Sun"]]
    for values, message in [
        ({"weekday": "FRI", "sky": "Sun"}, "No value is given for temperature"),
        ({"temp": 3}, "'temp' is not a feature"),
        ({"weekday": "FRI", "sky": "Sun", "temperature": "warm"}, "numbers there, from -1 to 8"),
    ]:
        with pytest.raises(ucb.DataError, match=message):
            read_given(values, read)


def test_tables_are_joined_and_stacked(tmp_path):
    earlier = pd.DataFrame({"date": ["2025-01-01"], "temperature": [None], "sky": ["?"]})
    weather = pd.concat([WEATHER, earlier])[::-1].rename(columns={"date": "Datum"})
    weather = weather.assign(Datum=pd.to_datetime(weather.Datum).dt.strftime("%d.%m.%Y"))
    weather = written(tmp_path, weather.to_csv(index=False, sep=";", decimal=","))
    for data in (
        [WIDE, weather],
        [weather, LONG],
        [WIDE[["lamb"]][::-1], WIDE.drop(columns="lamb").T, weather],
        [WIDE[2:], WIDE[:2].iloc[:, ::-1], weather],
        [WIDE.reset_index(drop=True), WEATHER],
    ):
        read = table(data, **ASKED)
        assert (read.rows.tolist(), read.features.temperature.tolist()) == (ROWS, [3.5, -1, 0, 8])
    named = WIDE.set_axis(list("abcd"))
    assert rows([named[["fish"]], named[FOODS[1:]][::-1]]) == ROWS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([WIDE, WEATHER.drop(1)], "table 2 has no row for 2025-01-31, which table 1 has"),
        ([WIDE[["fish"]][1:], WIDE[FOODS[1:]], WEATHER], "table 1 has no row for 2025-01-30"),
        ([WIDE, pd.concat([WEATHER, WEATHER[:1]])], "2025-01-30 comes twice"),
        ([WIDE[:3], WIDE[2:], WEATHER], "2025-02-01 comes twice"),
        ([WIDE.reset_index(drop=True), WEATHER[:3]], "row by row.*table 1 has 4, table 2 has 3"),
    ],
)
def test_tables_that_do_not_fit_are_named(data, message):
    with pytest.raises(ucb.DataError, match=message):
        table(data, **ASKED)


def test_the_restaurant_keeps_its_features_in_another_file():
    files = [SHARED / "data" / "tables" / name for name in ("yaz_target.csv", "yaz_data.csv")]
    if not files[0].exists():
        pytest.skip("the public tables are absent")
    read = table(files, indexed("demand", ["steak", "fish"]), time="date", features=["weekday", "temperature"])
    assert read.rows.tolist() == pd.read_csv(files[0])[["steak", "fish"]].values.tolist()
    assert read.features.values.tolist() == pd.read_csv(files[1])[["weekday", "temperature"]].values.tolist()
    assert read_given({"date": "8.11.2015", "temperature": 9}, read).weekday.item() == "SUN"
