"""SMPS files as different programs write them."""

import highspy
import numpy as np
import pytest
from pytest import approx

import pyomo_ucb as ucb

CORE = """NAME          FERRY
ROWS
 N  COST
 L  DOCK
 G  SEATS
COLUMNS
    M1        'MARKER'                 'INTORG'
    BOATS     COST      30             DOCK      1
    BOATS     SEATS     10
    M2        'MARKER'                 'INTEND'
    TAXIS     COST      8              SEATS     1
RHS
    RHS       DOCK      9              SEATS     25
BOUNDS
 UP BND       BOATS     9
ENDATA
"""
TIME = """TIME          FERRY
PERIODS
    BOATS     DOCK                     {0}
    TAXIS     SEATS                    {1}
ENDATA
"""
EXPLICIT = "TIME\nPERIODS EXPLICIT\n {0}\n {1}\nROWS\n DOCK {0}\n SEATS {1}\nCOLUMNS\n BOATS {0}\n TAXIS {1}\nENDATA\n"
STOCHS = {
    "INDEP": "    RHS       SEATS     {seats}             {period}    0.5\n",
    "BLOCKS": " BL CROWD     {period}    0.5\n    RHS       SEATS     {seats}\n",
    "SCENARIOS": " SC S{seats}       ROOT      0.5            {period}\n    RHS       SEATS     {seats}\n",
}


def least_cost(lower, upper):
    costs = (30 * boats + 8 * np.maximum(np.array([20, 45]) - 10 * boats, 0).mean() for boats in range(10))
    return min(cost for boats, cost in enumerate(costs) if lower <= boats <= upper)


def solved(folder, core=CORE, time=TIME, section="INDEP", periods=("ONE", "TWO"), period=None):
    outcomes = "".join(STOCHS[section].format(seats=seats, period=period or periods[1]) for seats in (20, 45))
    (folder / "ferry.mps").write_text(core)
    (folder / "ferry.tim").write_text(time.format(*periods))
    (folder / "ferry.sto").write_text(f"STOCH FERRY\n{section} DISCRETE\n{outcomes}ENDATA FERRY\n")
    return ucb.solve(ucb.read_smps(folder), ucb.SAA())


@pytest.mark.filterwarnings("ignore:.*read as binary")
@pytest.mark.parametrize(
    "bound", ["", " PL BND BOATS\n", " LO BND BOATS 0\n", " LI BND BOATS 5\n", " UP BND BOATS 3\n"]
)
def test_a_marked_integer_has_the_bounds_that_highs_gives_it(bound, tmp_path):
    result = solved(tmp_path, CORE.replace(" UP BND       BOATS     9\n", bound))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "ferry.mps"))
    assert result.objective == approx(least_cost(highs.getLp().col_lower_[0], highs.getLp().col_upper_[0]))
    assert any("(BOATS) are read as binary" in note for note in result.notes) == (not bound)


@pytest.mark.parametrize(
    "end", ["ENDATA        FERRY", "ENDATA the ferry, 2nd draft", "  endata FERRY", "ENDATA\nNAME X"]
)
def test_what_follows_endata_is_ignored(end, tmp_path):
    assert solved(tmp_path, CORE.replace("ENDATA", end)).objective == approx(least_cost(0, 9))


def test_quadratic_terms_after_endata_are_refused(tmp_path):
    with pytest.raises(ucb.DataError, match="line 18: quadratic"):
        solved(tmp_path, CORE + "NAME FERRY\nQMATRIX\n TAXIS TAXIS 2\nENDATA\n")


@pytest.mark.parametrize("section", STOCHS)
@pytest.mark.parametrize("time", [TIME, EXPLICIT], ids=["implicit", "explicit"])
@pytest.mark.parametrize("periods", [("STAGE 1", "STAGE 2"), ("BEFORE THE SEASON", "SUMMER OF 2031")])
def test_period_names_with_spaces(periods, time, section, tmp_path):
    assert solved(tmp_path, time=time, section=section, periods=periods).objective == approx(least_cost(0, 9))


def test_long_period_names_beside_column_names_with_spaces(tmp_path):
    core, time = (text.replace("BOATS   ", "BIG BOAT") for text in (CORE, TIME))
    result = solved(tmp_path, core, time, periods=("FIRST STAGE", "SECOND STAGE"))
    assert (list(result.first_stage), result.objective) == (["BIG BOAT"], approx(least_cost(0, 9)))


@pytest.mark.parametrize(("period", "message"), [("STAGE 3", "third or later"), ("DOCKING FEE 2", "expected a period")])
def test_words_that_name_neither_period_are_refused(period, message, tmp_path):
    with pytest.raises(ucb.DataError, match=message):
        solved(tmp_path, periods=("STAGE 1", "STAGE 2"), period=period)
