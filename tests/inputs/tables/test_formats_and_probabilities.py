"""JSON, workbooks and Series; and which column or row is no observation."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from common import vendor_problem
from tabular import DATES, DEMAND, FOODS, LONG, ROWS, WIDE, rows, table, written

import pyomo_ucb as ucb
from pyomo_ucb.program.data.observations import checked_probabilities

PLAIN = WIDE.reset_index(drop=True)
CHANCES = np.array([0.4, 0.3, 0.2, 0.1])


@pytest.mark.parametrize(
    "text",
    [
        *(WIDE.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table", "values")),
        LONG.to_json(orient="records", lines=True),
        "// exported\n" + json.dumps(PLAIN.to_dict("list")),
        json.dumps({"unit": "kg", "days": [{"demand": record} for record in PLAIN.to_dict("records")]}, indent=2),
        json.dumps([{"date": date, "demand": row} for date, row in zip(DATES, ROWS, strict=True)]),
    ],
    ids=range(10),
)
def test_json(text, tmp_path):
    assert rows(written(tmp_path, text, "data.json", "utf-8-sig")) == ROWS


def test_faults_in_json_are_named(tmp_path):
    with pytest.raises(ucb.DataError, match="damaged JSON.*line 1"):
        rows(written(tmp_path, '[{"fish": 1,'))
    with pytest.raises(ucb.DataError, match="data row 2, column 'fish' is empty"):
        rows(written(tmp_path, '[{"fish": 1, "lamb": 2}, {"lamb": 3}]'), DEMAND[:2])


def save_workbook(path, cells):
    """A text that begins with = is a formula, which none of these writers computes."""
    if path.suffix == ".xls":
        book, dates = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YY")
        sheet = book.add_sheet("Sales")
        for (row, column), cell in np.ndenumerate(np.array(cells, dtype=object)):
            value = xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell
            sheet.write(row, column, value, *[dates] * isinstance(cell, pd.Timestamp))
        book.save(path)
        return
    with pd.ExcelWriter(path, engine="odf" if path.suffix == ".ods" else "openpyxl") as writer:
        pd.DataFrame(cells).to_excel(writer, header=False, index=False)
        if path.suffix == ".ods":
            from odf.table import TableCell

            for cell in writer.book.getElementsByType(TableCell):
                if (text := cell.getAttribute("stringvalue") or "").startswith("="):
                    cell.attributes.clear()
                    cell.childNodes.clear()
                    cell.setAttribute("formula", f"of:{text}")


@pytest.mark.parametrize("suffix", [".xls", ".ods", ".xlsx"])
def test_workbooks_and_their_uncomputed_formulas(suffix, tmp_path):
    path = tmp_path / f"data{suffix}"
    days = [[day, *row] for day, row in zip(pd.to_datetime(DATES), ROWS, strict=True)]
    save_workbook(path, [["date", *FOODS], *days[::-1]])
    read = table(path, time="date")
    assert (read.rows.tolist(), str(read.times[0])[:10]) == (ROWS, DATES[0])
    save_workbook(path, [FOODS, *ROWS, ["=A2+1", "=B2+1", "=C2+1"]])
    with pytest.raises(ucb.DataError, match="row 6, column 'fish' holds the formula.*never computed"):
        rows(path)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ucb.DataError, match="damaged"):
        rows(path)


@pytest.mark.parametrize(("result", "expected"), [(b"<v>15</v>", [[14], [15]]), (b"<v>0</v>", None)])
def test_a_formula_counts_once_it_is_computed(result, expected, tmp_path):
    book = openpyxl.Workbook()
    for cell in ("fish", 14, "=A2+1"):
        book.active.append([cell])
    book.save(tmp_path / "draft.xlsx")
    with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(tmp_path / "data.xlsx", "w") as saved:
        for name in draft.namelist():
            saved.writestr(name, draft.read(name).replace(b"<v />", result).replace(b"<v></v>", result))
    if expected:
        assert rows(tmp_path / "data.xlsx", DEMAND[:1]) == expected
    else:  # XlsxWriter's stand-in, in a workbook that asks to be computed
        with pytest.raises(ucb.DataError, match="never computed"):
            rows(tmp_path / "data.xlsx", DEMAND[:1])


def test_features_on_another_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        pd.DataFrame({"date": DATES[::-1], "rain": [4, 3, 2, 1]}).to_excel(writer, sheet_name="Weather", index=False)
        LONG.to_excel(writer, sheet_name="Sales", index=False)
    read = table(tmp_path / "data.xlsx", time="date", features=["rain"])
    assert (read.rows.tolist(), read.features.rain.tolist()) == (ROWS, [1, 2, 3, 4])


def test_labels_pair_what_has_them():
    for frame in (WIDE, PLAIN):
        columns = {"fish": frame.fish, "lamb": frame.lamb[::-1], "crème": frame["crème"]}
        as_dicts = {name: column.to_dict() for name, column in columns.items()}
        assert rows(columns) == rows({"demand": columns}) == rows(as_dicts) == rows([*columns.values()]) == ROWS
        assert rows({"demand": frame.iloc[:, ::-1]}) == rows([row[::-1] for _, row in frame.iterrows()]) == ROWS
    assert table(WIDE, probabilities=pd.Series(CHANCES, DATES)[::-1]).weights.tolist() == CHANCES.tolist()
    with pytest.raises(ucb.DataError, match="fish has a value for '2025-01-30', and lamb none"):
        rows({"fish": WIDE.fish[:3], "lamb": WIDE.lamb[1:]}, DEMAND[:2])


@pytest.mark.parametrize(
    ("header", "scale"), [("Probability (%)", 100), ("scenario_probability", 1), ("weight", 1), ("p", 1), ("Prob.", 1)]
)
def test_probabilities_under_other_names(header, scale):
    read = table(PLAIN.assign(**{header: scale * CHANCES}))
    assert read.weights == pytest.approx(CHANCES)
    assert read.reading.endswith(f"with the probabilities in {header!r}")


@pytest.mark.parametrize(("header", "scale"), [("weight", 10), ("chance", 100), ("kans", 1)])
def test_what_may_be_probabilities_is_asked_about(header, scale):
    frame = PLAIN.assign(**{header: scale * CHANCES})
    with pytest.raises(ucb.DataError, match=f"probabilities='{header}'.*probabilities='equal'"):
        table(frame)
    assert table(frame, probabilities=header).weights == pytest.approx(CHANCES)
    assert table(frame, probabilities="equal").weights is None


def test_other_columns_are_no_probabilities():
    assert (
        table(WIDE.assign(rain_probability=[0.9, 0.5, 0, 0.2], holiday=[0, 1, 0, 0], weight=[3, 4, 5, 6])).weights
        is None
    )


def test_equal_probabilities_may_be_rounded():
    for rounded in (
        [0.33333333, 0.33333334, 0.33333333],
        [0.3333, 0.3333, 0.3334],
        [0.33] * 3,
        [0.142857] * 6 + [0.142858],
    ):
        assert checked_probabilities(rounded, len(rounded)).tolist() == pytest.approx(
            [1 / len(rounded)] * len(rounded), rel=1e-14
        )
    for meant in ([0.33, 0.33, 0.34], [0.4999, 0.5001], [0.3332, 0.3333, 0.3335]):
        assert checked_probabilities(meant, len(meant)).tolist() == pytest.approx(meant, rel=1e-14)
    thirds = vendor_problem([1.0, 5, 9], probabilities=[0.33333333, 0.33333334, 0.33333333])
    assert ucb.solve(thirds, ucb.APUB()).objective == ucb.solve(vendor_problem([1.0, 5, 9]), ucb.APUB()).objective


def test_average_is_a_scenario_unless_it_sums_up():
    yields = pd.DataFrame({"wheat": [3, 2, 2.5]}, index=["good", "poor", "average"])
    assert rows(yields, ["wheat"]) == [[3], [2], [2.5]]
    assert rows(WIDE.set_axis(["fair", "Average", "rainy", "match day"])) == ROWS
    for labels in (DATES, ["Thu", "Fri", "Sat", "Sun"]):
        with pytest.raises(ucb.DataError, match="'Average': a totals row"):
            rows(pd.concat([WIDE.set_axis(labels), WIDE.mean().round(1).to_frame("Average").T]))
