"""A timestamped series fills a Param that is indexed by hour, weekday or month."""

import numpy as np
import pandas as pd
import pytest
from tabular import indexed, rows, table, written

import pyomo_ucb as ucb

WEEK = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
HOURS = indexed("load", range(24))


def meter(count, step="h", start="2025-01-06", **zone):  # a Monday
    return pd.DataFrame({"time": pd.date_range(start, periods=count, freq=step, **zone), "kWh": np.arange(count) + 0.5})


def blocks(count, width):
    return (np.arange(count) + 0.5).reshape(-1, width).tolist()


@pytest.mark.parametrize(
    ("labels", "step", "start"),
    [
        (range(24), "h", "2025-01-06"),
        (range(1, 25), "h", "2025-01-06"),
        (range(1, 25), "h", "2025-01-06 01:00"),
        ([f"h{hour:02}" for hour in range(24)], "h", "2025-01-06 00:30"),
        ([f"'{hour:02}:00'" for hour in range(24)], "h", "2025-01-06"),
        (range(96), "15min", "2025-01-06"),
        (range(3), "8h", "2025-01-06"),
        (range(168), "h", "2025-01-06"),
        (WEEK, "D", "2025-01-06"),
        (range(1, 8), "D", "2025-01-06"),
        (WEEK[:5], "B", "2025-01-06"),
        (range(5), "B", "2025-01-06"),
        (range(1, 13), "ME", "2022-01-31"),
        (["Q1", "Q2", "Q3", "Q4"], "QS", "2022-01-01"),
        ([f"{day},{hour}" for day in WEEK for hour in range(24)], "h", "2025-01-06"),
    ],
)
def test_series_is_cut_into_periods(labels, step, start, tmp_path):
    count, names = 3 * len(labels), indexed("load", labels)
    series = meter(count, step, start).sample(frac=1, random_state=0)
    assert rows(written(tmp_path, series.to_csv(index=False)), names) == blocks(count, len(labels))
    assert rows(series.set_index("time").kWh, names) == blocks(count, len(labels))


def test_the_index_keeps_its_own_order_and_hours():
    assert rows(meter(14, "D"), indexed("load", ["Sunday", "Monday"])) == [[6.5, 7.5]]
    assert rows(meter(7, "D"), indexed("load", ["Fri", "Mon", "Sat"])) == [[4.5, 0.5, 5.5]]
    assert rows(meter(48), indexed("load", [9, 8])) == [[9.5, 8.5], [33.5, 32.5]]
    with pytest.raises(ucb.DataError, match="no column for load"):
        rows(meter(48), indexed("load", range(3)))
    assert rows(meter(48), indexed("load", range(3)), layout="series") == [[0.5, 1.5, 2.5], [24.5, 25.5, 26.5]]
    with pytest.raises(ucb.DataError, match="resample"):
        rows(meter(192, "15min"), HOURS)


def test_the_tables_own_weekdays_and_hours_are_followed():
    days = meter(21, "D")
    assert rows(days.assign(day=WEEK * 3), indexed("load", WEEK)) == blocks(21, 7)
    from_sunday = table(days.assign(weekday=[1, 2, 3, 4, 5, 6, 0] * 3), indexed("load", range(7)))
    assert from_sunday.rows.tolist() == (np.array(blocks(14, 7)) + 6).tolist()
    assert "the index 0 for Sunday" in from_sunday.reading
    assert rows(meter(48).assign(hour=[*range(24)] * 2), HOURS) == blocks(48, 24)


def test_incomplete_ends_are_left_out_and_told():
    read = table(meter(20, "D", "2025-01-04"), indexed("load", range(7)), time="time", features=["month"])
    assert read.rows[:, 0].tolist() == [2.5, 9.5]
    assert read.times.astype("datetime64[D]").astype(str).tolist() == ["2025-01-06", "2025-01-13"]
    assert "one for each week" in read.reading
    assert "the index 0 for Monday, leaving out 2 incomplete weeks" in read.reading


def test_several_series(tmp_path):
    series = meter(48).rename(columns={"kWh": "load"})
    expected = np.hstack([blocks(48, 24), -np.array(blocks(48, 24))]).tolist()
    assert rows(series.assign(price=-series.load), HOURS + indexed("price", range(24))) == expected
    zones = [f"load[{zone},{hour}]" for zone in ("north", "south") for hour in range(24)]
    side_by_side = series.rename(columns={"load": "north"}).assign(south=-series.load)
    assert rows(side_by_side, zones) == rows(side_by_side.melt("time", var_name="zone"), zones) == expected
    apart = series.assign(time=series.time.dt.strftime("%d.%m.%Y"), clock=series.time.dt.strftime("%H:%M"))
    assert rows(written(tmp_path, apart.to_csv(index=False, sep=";", decimal=",")), HOURS) == blocks(48, 24)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (meter(72).drop(29), r"no row for 2025-01-07 05:00 \(1 row missing"),
        (meter(71, start="2025-03-29", tz="Europe/Berlin"), "no row for 2025-03-30 02:00.*clocks changed"),
        (meter(73, start="2025-10-25", tz="Europe/Berlin"), "twice for 2025-10-26.*row 28.*clocks changed"),
        (meter(20), "no row for 2025-01-06 20:00"),
    ],
)
def test_missing_hours_and_clock_changes_are_named(series, message, tmp_path):
    for data in (series, written(tmp_path, series.to_csv(index=False))):
        with pytest.raises(ucb.DataError, match=message):
            rows(data, HOURS)
