"""The two worked examples, from their raw records to their workbooks."""

import pandas as pd
import pytest
from common import python


@pytest.mark.long
@pytest.mark.parametrize(("job", "workbook", "entries"), [("weekly_order", "order", 4), ("battery_bid", "bid", 24)])
def test_a_job_beats_its_baselines_and_writes_its_decision(job, workbook, entries, tmp_path):
    done = python("-m", f"examples.jobs.{job}", tmp_path, timeout=900)
    assert "With 95% confidence" in done.stdout, done.stderr
    assert len(pd.read_excel(tmp_path / f"{workbook}.xlsx", "Decision", engine="openpyxl")) == entries
    sheet = "Weeks" if job == "weekly_order" else "Days"
    means = pd.read_excel(tmp_path / "backtest.xlsx", sheet, engine="openpyxl").mean(numeric_only=True)
    assert means["hindsight"] > means["profit"] > max(means["current policy"], means["without features"])
