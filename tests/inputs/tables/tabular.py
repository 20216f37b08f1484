"""One table of four days and three items, and short ways to read others."""

import pandas as pd

from pyomo_ucb.inputs.tables import TableOptions, read_table

FOODS = ["fish", "lamb", "crème"]
DEMAND = [f"demand[{food}]" for food in FOODS]
ROWS = [[14.0, 31, 7], [18, 25.5, 9], [11, 40, 6], [16, 28, 12]]
DATES = ["2025-01-30", "2025-01-31", "2025-02-01", "2025-02-02"]
WIDE = pd.DataFrame(ROWS, index=pd.Index(DATES, name="date"), columns=FOODS)
LONG = WIDE.rename_axis(columns="food").stack().rename("sold").reset_index()


def indexed(param, labels):
    return [f"{param}[{label}]" for label in labels]


def table(data, names=DEMAND, probabilities=None, **options):
    return read_table(data, names, TableOptions(**options), probabilities)


def rows(data, names=DEMAND, **options):
    return table(data, names, **options).rows.tolist()


def written(folder, text, name="data.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
