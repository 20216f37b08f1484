"""The SMPS reader, on the public instances and on files written here."""

import itertools
import shutil
import warnings

import numpy as np
import pytest
from common import METHODS, SMPS, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pyomo_ucb as ucb

pytestmark = pytest.mark.filterwarnings("ignore:.*(taken as written|given again)")


@needs_shared
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "stoch", "value"),
    [
        ("lands", None, 381.853333), ("lands2", None, 227.60375), ("pgp2", None, 447.3243),
        ("pgp2", "PGP2.st3", 496.55225), ("baa99", None, -238.7782985), ("farmer", None, -108389.9994),
        ("pltexpA2", "pltexpA2_6.sto", -9.479354), ("pltexpA2", "pltexpA2_16.sto", -9.663308),
        ("farmer_pysp", None, -108390), ("sslp_5_25_50", None, -121.6),
    ],
)  # fmt: skip
def test_published_value(name, stoch, value, method):
    result = ucb.solve(ucb.read_smps(SMPS / name, stoch=stoch), method=method, progress=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(value, rel=1.5e-6))


@needs_shared
def test_dcap_brackets_its_optimum_within_a_time_limit():
    result = ucb.solve(ucb.read_smps(SMPS / "dcap233_200"), time_limit=4, progress=False)
    assert result.bound - 1e-3 <= 1834.565 <= result.objective + 1e-3


@needs_shared
def test_sizes3(tmp_path):
    """The published optimum is for the core's demands in scenario 2, which this file changes.

    The value for the file as it is comes from HiGHS's own MPS reader and SciPy's milp.
    """
    assert ucb.solve(ucb.read_smps(SMPS / "sizes3"), progress=False).objective == pytest.approx(226191.4037)
    lines = (SMPS / "sizes3" / "sizes3.sto").read_text().splitlines()
    (tmp_path / "published.sto").write_text("\n".join(lines[:14] + lines[24:]))
    published = ucb.read_smps(SMPS / "sizes3", stoch=tmp_path / "published.sto")
    assert ucb.solve(published, progress=False).objective == pytest.approx(224433.7333)


@needs_shared
def test_lands3_is_refused_until_it_is_mended(tmp_path):
    with pytest.raises(ucb.DataError, match=r"lands3.sto, line \d+.*sum to 0.99"):
        ucb.read_smps(SMPS / "lands3")
    lines = (SMPS / "lands3" / "lands3.sto").read_text().splitlines()
    lines[101] += "1"
    (tmp_path / "mended.sto").write_text("\n".join(lines))
    result = ucb.solve(ucb.read_smps(SMPS / "lands3", stoch=tmp_path / "mended.sto"), progress=False)
    assert (len(result.costs), result.objective) == (10**6, pytest.approx(225.6294, abs=3e-4))


@needs_shared
@pytest.mark.parametrize(("name", "value"), [("20term", 254311.55), ("ssn", 9.913), ("storm", 15498739.41)])
def test_sampled_instances(name, value):
    with pytest.raises(ucb.DataError, match="--samples"):
        ucb.read_smps(SMPS / name)
    problem = ucb.read_smps(SMPS / name, samples=25)
    result = ucb.solve(problem, method="lshaped", progress=False)
    assert result.objective == pytest.approx(ucb.solve(problem, method="extensive").objective, rel=2e-6)
    fresh = ucb.evaluate(ucb.read_smps(SMPS / name, samples=200, seed=1), result, confidence=0.999)
    assert result.objective - 4 * fresh.costs.std() / 5 <= value <= fresh.interval[1]


@needs_shared
def test_normal_laws_need_a_sample():
    with pytest.raises(ucb.DataError, match="continuous.*--samples"):
        ucb.read_smps(SMPS / "pgp2", stoch="PGP2.st2")
    problem = ucb.read_smps(SMPS / "pgp2", stoch="PGP2.st2", samples=2000)
    assert (problem.data[:, 0].mean(), problem.data[:, 0].var()) == pytest.approx((5, 1.5625), abs=0.15)
    assert ucb.solve(problem).objective == pytest.approx(ucb.solve(problem, method="extensive").objective, rel=2e-6)


CORE = """NAME shop
{sense}ROWS
 N COST
 L BUDGET
 G NEED
 L ROOM
COLUMNS
 X COST {1} BUDGET 1
 X NEED 1
 Y COST {3} NEED 1
 Y ROOM 1
 Z COST {9} NEED 1
RHS
 RHS BUDGET 8 NEED 5
 RHS ROOM 4
RANGES
 RNG ROOM 3.5
BOUNDS
 UP BND Y 6
ENDATA
"""
TIMES = [
    "TIME shop\nPERIODS\n X BUDGET ONE\n Y NEED TWO\nENDATA\n",
    (
        "TIME shop\nPERIODS EXPLICIT\n ONE\n TWO\nROWS\n BUDGET ONE\n NEED TWO\n ROOM TWO\nCOLUMNS\n X ONE\n Y TWO\n "
        "Z TWO\nENDATA\n"
    ),
]
BASE = {"RHS NEED": 5, "Y COST": 3, "X NEED": 1, "Y NEED": 1, "X ROOM": 0, "UP BND Y": 6}  # the core lacks X in ROOM


def core(sign=1):
    text = CORE.replace("{sense}", "OBJSENSE\n MAX\n" * (sign < 0))
    return text.replace("{1}", str(sign)).replace("{3}", str(3 * sign)).replace("{9}", str(9 * sign))


def by_linprog(factors):
    """`factors` are independent lists of (probability, changes)."""
    outcomes = list(itertools.product(*factors))
    cost, rows, sides, bounds = np.zeros(1 + 2 * len(outcomes)), [], [], [(0, 8)]
    for at, outcome in enumerate(outcomes):
        chance, values = (
            np.prod([p for p, _ in outcome]),
            BASE | {k: v for _, changes in outcome for k, v in changes.items()},
        )
        columns = [0, 1 + 2 * at, 2 + 2 * at]
        cost[columns] += chance * np.array([1, values["Y COST"], 9])
        room = np.array([values["X ROOM"], 1, 0])
        for entries, side in (
            ([-values["X NEED"], -values["Y NEED"], -1], -values["RHS NEED"]),
            (room, 4),
            (-room, -0.5),
        ):
            rows.append(np.bincount(columns, entries, len(cost)))
            sides.append(side)
        bounds += [(0, values["UP BND Y"]), (0, None)]
    return linprog(cost, rows, sides, bounds=bounds).fun


def stoch_file(kinds, factors, sign):
    lines = ["STOCH shop"]
    for number, (kind, outcomes) in enumerate(zip(kinds, factors, strict=True)):
        lines.append(f"{kind} DISCRETE")
        for at, (chance, changes) in enumerate(outcomes):
            entries = [f" {name} {value * (sign if 'COST' in name else 1)}" for name, value in changes.items()]
            opening = {"BLOCKS": f" BL B{number} TWO {chance}", "SCENARIOS": f" SC S{at} ROOT {chance} TWO"}
            lines += [f"{entries[0]} TWO {chance}"] if kind == "INDEP" else [opening[kind], *entries]
    return "\n".join([*lines, "ENDATA"])


def write(folder, texts, suffixes=("cor", "tim", "sto")):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for text, suffix in zip(texts, suffixes, strict=True):
        (folder / f"shop.{suffix}").write_bytes(text if isinstance(text, bytes) else text.encode("latin-1"))
    return folder


@settings(max_examples=80)
@given(st.integers(0, 2**32))
def test_any_spelling_gives_the_same_optimum(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    names, sign = rng.permutation(list(BASE)).tolist(), int(rng.choice([1, -1]))
    kinds = rng.permutation(["INDEP", "INDEP", "BLOCKS", "SCENARIOS"])[: rng.integers(1, 5)]
    factors = []
    for kind in kinds:
        own = [names.pop() for _ in range(1 if kind == "INDEP" else 2)]
        factors.append([(p, {name: rng.integers(2, 12) / 2 for name in own}) for p in (0.25, 0.75)])

    def untidy(text):
        lines = [line.replace(" ", rng.choice([" ", "\t", "    "])) for line in text.splitlines()]
        lines.insert(rng.integers(len(lines)), "* caf\xe9")
        return "".join(line + rng.choice(["\n", "\r\n", " \n\n"]) for line in lines) + rng.choice(["", "\x1a"])

    stoch = stoch_file(kinds, factors, sign).replace("NEED", rng.choice(["NEED", "need"]))
    suffixes = [("cor", "tim", "sto"), ("core", "time", "stoch"), ("MPS", "TIM", "STO")][rng.integers(3)]
    folder = write(
        tmp_path_factory.getbasetemp() / "spelt", map(untidy, (core(sign), TIMES[rng.integers(2)], stoch)), suffixes
    )
    assert ucb.solve(ucb.read_smps(folder)).objective == pytest.approx(sign * by_linprog(factors))


FACTORS = [
    [(0.5, {"RHS NEED": 3}), (0.5, {"RHS NEED": 9})],
    [(0.5, {"Y COST": 2, "X ROOM": 1}), (0.5, {"Y COST": 4, "X ROOM": 0})],
]
TEXTS = [core(), TIMES[0], stoch_file(["INDEP", "BLOCKS"], FACTORS, 1)]
WORDS = [
    b"",
    b"\n",
    b" ",
    b"nan",
    b"1e999",
    b"-",
    b"RHS",
    b"ENDATA",
    b"\xff",
    b"\0",
    b"'MARKER'",
    b"SC",
    b"\nBOUNDS\n",
    b"Y",
]


@settings(max_examples=400)
@given(
    st.integers(0, 2),
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 12), st.sampled_from(WORDS)), min_size=1, max_size=3),
)
def test_a_damaged_file_is_solved_or_refused_by_name(tmp_path_factory, which, edits):
    texts = [text.encode() for text in TEXTS]
    for at, length, word in edits:
        at %= len(texts[which]) + 1
        texts[which] = texts[which][:at] + word + texts[which][at + length :]
    try:
        with warnings.catch_warnings(action="ignore"):
            assert (
                ucb.solve(ucb.read_smps(write(tmp_path_factory.getbasetemp() / "damaged", texts))).status == "optimal"
            )
    except (ucb.InfeasibleError, ucb.UnboundedError, ucb.ModelError):
        pass
    except ucb.DataError as error:
        assert "shop." in str(error)


def test_uniform_draws_and_rounded_probabilities(tmp_path):
    uniform = "STOCH shop\nINDEP UNIFORM\n RHS NEED 2 TWO 6\nENDATA"
    draws = ucb.read_smps(write(tmp_path / "a", [*TEXTS[:2], uniform]), samples=4000).data
    assert (draws.min(), draws.mean(), draws.max()) == pytest.approx((2, 4, 6), abs=0.06)
    thirds = [[(0.3333, {"RHS NEED": need}) for need in (3, 6, 9)]]
    with pytest.warns(UserWarning, match="sum to 0.9999"):
        problem = ucb.read_smps(write(tmp_path / "b", [*TEXTS[:2], stoch_file(["INDEP"], thirds, 1)]))
    assert ucb.solve(problem).probabilities.sum() == pytest.approx(0.9999)


def test_a_third_stage_is_an_error_with_file_and_line(tmp_path):
    with pytest.raises(ucb.DataError, match=r"shop.tim, line 5.*stage"):
        ucb.read_smps(write(tmp_path / "a", [TEXTS[0], TIMES[0].replace("ENDATA", " Z ROOM THREE\nENDATA"), TEXTS[2]]))


def test_harmless_slips_change_nothing(tmp_path):
    expected = ucb.solve(ucb.read_smps(write(tmp_path / "a", TEXTS))).objective
    indented = ["\n".join("  " + line for line in text.splitlines()) for text in TEXTS]
    lines = TEXTS[0].splitlines()
    repeated = "\n".join(line for line in lines for _ in range(1 + (line.startswith(" ") and "MARKER" not in line)))
    for texts in (indented, [repeated, *TEXTS[1:]]):
        assert ucb.solve(ucb.read_smps(write(tmp_path / "b", texts))).objective == expected
    at = lines.index("RHS") + 1
    contradicted = [*lines[:at], " ".join(["", *lines[at].split()[:2], "12345"]), *lines[at:]]
    with pytest.raises(ucb.DataError, match=f"line {at + 2}.*given twice, as 12345 and"):
        ucb.read_smps(write(tmp_path / "c", ["\n".join(contradicted), *TEXTS[1:]]))


def test_one_of_several_time_files_is_chosen(tmp_path):
    expected = ucb.solve(ucb.read_smps(write(tmp_path, TEXTS))).objective
    (tmp_path / "shop.tim").rename(tmp_path / "two.tim")
    (tmp_path / "other.tim").write_text("TIME")
    with pytest.raises(ucb.DataError, match="several time files.*time="):
        ucb.read_smps(tmp_path)
    assert ucb.solve(ucb.read_smps(tmp_path, time="two.tim")).objective == expected


def test_thirds_that_add_up_are_equally_likely(tmp_path):
    thirds = [[(p, {"RHS NEED": need}) for p, need in ((0.33333333, 3), (0.33333334, 6), (0.33333333, 9))]]
    problem = ucb.read_smps(write(tmp_path, [*TEXTS[:2], stoch_file(["INDEP"], thirds, 1)]))
    assert ucb.solve(problem, ucb.APUB()).probabilities.tolist() == [1 / 3] * 3
