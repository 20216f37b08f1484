"""The independently computed values in the shared folder."""

import json

import numpy as np
from common import SHARED, on_data

import pyomo_ucb as ucb

FOLDER = SHARED / "reference"
ROWS = json.loads((FOLDER / "values.json").read_text()) if FOLDER.is_dir() else []


def case(row):
    text = row["formulation"].replace("product_mix_counts.csv", "counts")
    formulation = eval(
        text, {**{name: getattr(ucb, name) for name in ucb.__all__}, "counts": FOLDER / "product_mix_counts.csv"}
    )
    support = {"support": np.array(row["support"], dtype=float)} if "support" in row else {}
    return on_data(row["model"], FOLDER / row["data"], **support), formulation


def check(row, method, gap=1e-6, fallback=False):
    result = ucb.solve(*case(row), method=method, gap=gap, fallback=fallback, progress=False)
    slack = 1e-6 + 1e-6 * abs(row["objective"])
    assert result.status == "optimal", (row, method)
    assert result.bound <= row["objective"] + slack, (row, method, result.bound)
    assert -slack <= result.objective - row["objective"] <= slack + gap * abs(row["objective"]), (
        row,
        method,
        result.objective,
    )
    if "first_stage" in row:
        assert np.allclose(list(result.first_stage.values()), row["first_stage"], atol=1e-3)
