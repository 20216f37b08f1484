"""Tables as people save them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb

ROWS = [[1234.5, 2], [7.25, 3000], [0.5, -4]]


def read(data, items=("fish", "crème"), **keywords):
    m = pyo.ConcreteModel()
    m.demand, m.order = pyo.Param(items, mutable=True), pyo.Var()
    m.cost = pyo.Objective(expr=m.order)
    return ucb.annotate(m, m.order, m.demand, data, **keywords)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return tmp_path / "data.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman"])
@pytest.mark.parametrize(
    "text",
    [
        "fish,crème\n1234.5,2\n7.25,3000\n.5,-4",
        (
            "Demand, 2026\n\ndate, Demand_CRÈME "
            ',demand[fish]\r\n2026-01-01,2,"1,234.5"\r\n,,\r\n\r\n2026-01-02,"3,000",7.25\r\nx,-4,0.5\r\n'
        ),
        "sep=;\nfish;crème;\n1.234,5;2;\n7,25;3.000;\n0,5;(4);\n",
        "fish\tcrème\r1\xa0234,5\t2\r7,25\t3 000\r5E-1\t-4\r",
        "demand[fish]  demand[crème]\n1'234.5  2\n 7.25 3e3\n0.5 -4\n",
        "1234.5,2\n7.25,3000\n0.5,-4\n",
    ],
)
def test_text_files(text, encoding, saved):
    assert read(saved(text, encoding)).data.tolist() == ROWS


def test_other_containers(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["Fish ", "demand_crème"]).iloc[:, ::-1].assign(day=datetime.date(2026, 1, 1))
    frame.to_parquet(tmp_path / "data.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Demand")
    for row in (
        ["Our demand"],
        [],
        [None, "crème", "fish"],
        [None, 2, "1234.5"],
        [],
        [None, 3000, 7.25],
        [None, -4, 0.5],
    ):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    columns = dict(zip(("fish", "crème"), np.transpose(ROWS), strict=True))
    for data in (
        frame,
        frame.to_dict("list"),
        frame.to_dict("records"),
        {"demand": columns},
        pd.DataFrame(ROWS),
        *tmp_path.iterdir(),
    ):
        assert read(data).data.tolist() == ROWS
    book.copy_worksheet(sheet)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(ucb.DataError, match="sheets Demand, Demand Copy"):
        read(tmp_path / "data.xlsx")
    assert read(tmp_path / "data.xlsx", sheet="Demand").data.tolist() == ROWS


def test_one_column_and_numbered_headers(saved):
    assert read(saved("fish\n1,5\n  \n22,25\n"), ["fish"]).data.tolist() == [[1.5], [22.25]]
    assert read(saved("2,1\n5,6\n"), [1, 2]).data.tolist() == [[6, 5]]
    assert read(saved("рыба;demand_2\n5;6\n", "cp1251"), ["рыба", 2]).data.tolist() == [[5, 6]]


def test_chosen_columns_and_probabilities(saved):
    path = saved("a,b,p\n1,2,25%\n3,4,75%\n")
    problem = read(path, columns={"demand[fish]": "B", "demand[crème]": "a"}, probabilities="p")
    assert (problem.data.tolist(), problem.probabilities.tolist()) == ([[2, 1], [4, 3]], [0.25, 0.75])
    assert read(saved("fish,crème,Probability\n1,2,.1\n3,4,.9\n")).probabilities.tolist() == [0.1, 0.9]
    assert read(saved("fish;crème\n1.234;2\n"), decimal=",").data.tolist() == [[1234, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fish,crème\n1,2\n\n3,\n", "row 4, column 'crème' is empty"),
        ("fish,crème\n1,2\n3\n", "row 3, column 'crème' is empty"),
        ("day,fish,crème\na,1,2\nb,,\n", "row 3, column 'fish' is empty"),
        ("fish,crème\n1,2\nn/a,4\n", "row 3, column 'fish' holds 'n/a'"),
        ("fish,crème\n1,2\n1_0,4\n", "row 3, column 'fish' holds '1_0'"),
        ("fish,crème\n1,2\n3,inf\n", "row 3, column 'crème' holds 'inf'"),
        ("day,fish,crème\na,1,2\nb,3,4\nTotal,4,6\n", "row 4, column 'day' holds 'Total': a totals row"),
        ("fish,crème\n1,2\n3,4\n5,1\n9,7\n", "row 5, column 'fish' is the sum .* totals row"),
        ("fish;crème\n1.234;2\n987;3\n", "row 2, column 'fish' holds '1.234', which is ambiguous: 1.234 or 1234"),
        ("fish\tcrème\n1,234\t2\n", "row 2, column 'fish' holds '1,234', which is ambiguous"),
        ("fish;crème\n1,5;2\n2.5;3\n", "row 3, column 'fish' holds '2.5', which is ambiguous beside '1,5'"),
        ("fish,crème\n1,234.5,2\n", "row 2 has 3 cells for 2 columns"),
        ("fish,Fish,crème\n1,2,3\n", r"demand\[fish\] is ambiguous"),
        ("fish,cream\n1,2\n", r"no column for demand\[crème\].*--column"),
        ("n/a,2\n3,4\n", "row 1, column 1 holds 'n/a'"),
        ("fish,crème,prob\n1,2,30\n3,4,70\n", "'prob' is taken as the rows' probabilities, and sums to 100"),
        ("", "is empty"),
        ("fish,crème\n", "no observations"),
        ("PK\x03\x04 and no more", "damaged"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, saved):
    with pytest.raises(ucb.DataError, match=message):
        read(saved(text))


def test_an_index_that_two_params_share_is_ambiguous():
    m = pyo.ConcreteModel()
    m.demand, m.price, m.order = pyo.Param(["fish"], mutable=True), pyo.Param(["fish"], mutable=True), pyo.Var()
    m.cost = pyo.Objective(expr=m.order)
    with pytest.raises(ucb.DataError, match=r"could be demand\[fish\] or price\[fish\]"):
        ucb.annotate(m, m.order, [m.demand, m.price], {"fish": [1], "price_fish": [2]})


def test_frames_name_their_faults():
    with pytest.raises(ucb.DataError, match="data row 2, column 'fish' is empty"):
        read(pd.DataFrame({"fish": [1, None], "crème": [1, 2]}))
    with pytest.raises(ucb.DataError, match="totals row"):
        read(pd.DataFrame({"fish": [1, 2, 3], "crème": [1, 2, 3]}, index=["a", "b", "Total"]))
    with pytest.raises(ucb.DataError, match="differ in length"):
        read({"fish": [1], "crème": [1, 2]})
