"""CPU seconds to read a log of a million transactions, and sum it by day.

python -m benchmarks.records
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_ucb.inputs.tables import TableOptions, read_table

COUNT = 1_000_000
ITEMS = [f"item{number}" for number in range(50)]


def transactions() -> pd.DataFrame:
    random = np.random.default_rng(0)
    seconds = np.sort(random.integers(730 * 86_400, size=COUNT))
    columns = {
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"),
        "receipt": np.arange(COUNT),
        "item": random.choice(ITEMS, COUNT),
        "quantity": random.integers(1, 5, COUNT),
        "price": random.integers(100, 999, COUNT) / 100,
    }
    return pd.DataFrame(columns)


def main() -> None:
    log = transactions()
    names, options = [f"demand[{item}]" for item in ITEMS], TableOptions(time="time", items=("item",), period="day")
    with tempfile.TemporaryDirectory() as folder:
        iso, german, parquet = (Path(folder, name) for name in ("iso.csv", "german.csv", "log.parquet"))
        log.to_csv(iso, index=False)
        log.to_csv(german, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S")
        log.to_parquet(parquet)
        for name, data in {"CSV, ISO dates": iso, "CSV, day first": german, "Parquet": parquet, "frame": log}.items():
            start = time.process_time()
            table = read_table(data, names, options)
            assert table.rows.sum() == log["quantity"].sum()
            print(f"{name:16}{time.process_time() - start:5.1f}")


if __name__ == "__main__":
    main()
