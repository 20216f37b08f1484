"""Every script of the gallery runs, its page shows its code, and what the page says of its results is true."""

import re

import numpy as np
import pytest
from common import ROOT

from examples.gallery.__main__ import BLOCK, NAMES, PAGES, cells, gallery_page

STALE = "the page is out of date: run python -m examples.gallery"


def check_inventory(fill_rates, **_):
    assert fill_rates["decide"].min() >= 95
    assert fill_rates["average + 15%"][2:].max() < 95


def check_staffing(result, calls, **_):
    early, late, morning, evening = result.first_stage.values()
    capacity = 16 * np.repeat([early + morning, early + late, late + evening], 2)
    costs = 200 * early + 210 * late + 120 * morning + 130 * evening + 9 * np.maximum(calls - capacity, 0).sum(axis=1)
    assert result.costs == pytest.approx(costs)
    assert early + morning > early + late
    assert result.saving.is_certified


def check_network(result, costs, **_):
    assert costs.sum(axis=1).to_numpy() == pytest.approx(result.costs)
    assert result.first_stage["open[centre]"] == 0
    assert costs.rents.min() > 1500
    assert (costs.couriers > 1).mean() < 0.2
    assert result.saving.is_certified


def check_energy(result, history, **_):
    true_mean, true_deviation = 280 - 11 * 3, np.hypot(11 * 1.2, 10)
    assert result.first_stage["booked"] == pytest.approx(true_mean + 0.4 * true_deviation, abs=true_deviation / 2)
    assert np.mean(history.beside["without features"]) - history.mean > 0.8 * history.saving.mean > 0


def check_portfolio(result, months, **_):
    losses = -months(2000, seed=1) @ list(result.first_stage.values())
    assert 1 < np.sort(losses)[-200:].mean() <= 2 < losses.max()


def check_railway(worth, **_):
    assert worth["BC"] > 2 * max(worth["AB"], worth["CD"])


def code_blocks(page):
    return [block["code"] for block in BLOCK.finditer(page)]


def certificate(page):
    figure = re.search(r"the expected \w+ is at \w+ ([\d,.]+)\.", page)[1]
    return float(figure.replace(",", ""))


@pytest.mark.parametrize("name", NAMES)
def test_a_page_shows_its_script_and_its_results(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (PAGES / f"{name}.md").read_text("utf-8"), {}
    assert code_blocks(page) == cells(ROOT / "examples" / "gallery" / f"{name}.py")[:-1], STALE

    fresh = gallery_page(name, names)
    assert certificate(page) == pytest.approx(certificate(fresh), rel=0.1), STALE
    assert (tmp_path / f"{name}.png").exists()
    assert f"]({name}.png)" in page
    assert f"]({name}.md)" in (PAGES / "index.md").read_text("utf-8")
    globals()[f"check_{name}"](**names)


def test_the_tutorial_shows_the_model_that_its_command_reads():
    tutorial = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    assert code_blocks(tutorial)[:1] == cells(ROOT / "examples" / "bakery.py"), STALE
