import csv
import os
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from common import ROOT, sampled

import pyomo_ucb as ucb
from examples import restaurant

NAME = "=1+<img src=x onerror=document.title=1>$a$"
HEADINGS = [
    "The certificate",
    "The decision",
    "The cost breakdown",
    "The constraints that bind most",
    "The distribution of the cost",
    "The observations that drive the worst case",
    "The price of caution",
]


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.add_component("=order", order := pyo.Var([NAME], bounds=(0, None)))
    m.demand, m.short = pyo.Param([NAME], mutable=True), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=order[NAME] + m.short >= m.demand[NAME])
    m.cost = pyo.Objective(expr=order[NAME] + 4 * m.short)
    return ucb.annotate(m, order, m.demand, np.random.default_rng(0).gamma(4, 2, 30))


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("Chromium and its driver are not on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    quiet = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync"
    )
    for flag in quiet.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture(scope="module")
def outcomes(problem):
    days = restaurant.problem.with_data(ROOT / "scenario_trees" / "restaurant.xlsx", time="date", features="weekday")
    return {
        "solve": ucb.solve(problem, ucb.APUB()),
        "compare": ucb.compare(problem, [ucb.APUB()]),
        "dated": ucb.solve(days, ucb.APUB()),
        "backtest": ucb.backtest(days, start=130, given={"weekday": "Saturday"}),
    }


def shown_in(browser, outcome, path, width, media="screen"):
    outcome.report(path)
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    browser.get(path.as_uri())
    return browser.execute_script(
        """return {text: document.body.innerText, headings: [...document.querySelectorAll('h2')].map(h => h.innerText),
        images: [...document.images].map(i => i.naturalWidth), fetched: performance.getEntriesByType('resource').length,
        right: Math.max(...[...document.querySelectorAll('body *')].map(each => each.getBoundingClientRect().right))}"""
    )


@pytest.mark.parametrize("kind", ["solve", "compare"])
def test_the_report_in_a_browser(kind, outcomes, browser, tmp_path):
    page = shown_in(browser, outcomes[kind], tmp_path / "report.html", 500)
    assert page["headings"][: len(HEADINGS)] == HEADINGS
    assert page["headings"][-1] == "Convergence"
    assert outcomes[kind].certificate.promise in page["text"]
    assert NAME in page["text"]
    assert len(page["images"]) >= 2
    assert min(page["images"]) > 0
    assert (page["fetched"], browser.title, browser.get_log("browser")) == (0, "Decision report", [])


@pytest.mark.parametrize(
    "kind", ["dated", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("solve", "compare", "backtest"))]
)
def test_nothing_is_clipped_on_a_phone_a_laptop_or_paper(kind, outcomes, browser, tmp_path):
    for width, media in ((360, "screen"), (1280, "screen"), (680, "print")):
        page = shown_in(browser, outcomes[kind], tmp_path / "report.html", width, media)
        assert page["right"] <= width
        claim = "The track record" if kind == "backtest" else "The certificate"
        assert page["text"].index("Decision:") < page["text"].index(claim) < page["text"].index("Watch:")


def test_the_report_shows_dates(outcomes, tmp_path):
    outcomes["dated"].report(tmp_path / "report.html")
    assert outcomes["dated"].times[outcomes["dated"].costs.argmin()] in (tmp_path / "report.html").read_text()


def test_names_stay_text(problem, tmp_path):
    result = ucb.solve(problem, ucb.APUB())
    assert "<img" not in result._repr_html_()
    assert "&lt;img" in result._repr_html_()
    result.to_csv(tmp_path / "decision.csv")
    assert list(csv.reader((tmp_path / "decision.csv").read_text().splitlines()))[1][0].startswith("'=order")


def test_frames():
    result = ucb.solve(sampled("product_mix", 20), ucb.APUB())
    assert dict(result.to_frame().to_numpy()) == result.first_stage
    table = result.to_frame("observations")
    assert table.cost @ table.weight == pytest.approx(result.objective)
    assert len(result.to_frame("history")) == result.iterations


def test_a_validated_path_and_a_saved_result_have_reports(tmp_path):
    ucb.solve(sampled("linear_chance", 200), ucb.Validated("within_limit", path="fast")).save(tmp_path / "result.json")
    result = ucb.Result.read(tmp_path / "result.json")
    result.report(tmp_path / "report.html")
    assert "The validated path" in (tmp_path / "report.html").read_text()
    assert list(result.to_frame("path")) == ["parameter", "objective", "estimate", "margin", "passed"]
    assert len(result.plot().axes) == 2
