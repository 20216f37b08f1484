"""Other data for a problem, as the assessment tools are given them."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.decision import decision_of as decision_of
from pyomo_ucb.inputs.features.history import history_of
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.problem import Problem, as_problem, compile_problem
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.data.observations import ANYWHERE, check_rows, checked_probabilities
from pyomo_ucb.program.hashes.identity import check_same_everywhere
from pyomo_ucb.program.program import Program

_PLAIN = TableOptions()


def program_on(
    problem: Any,
    data: Any,
    run: Run,
    probabilities: Any = None,
    table: TableOptions = _PLAIN,
    prepared: Callable[[Any], Any] = as_problem,
) -> Program:
    """The problem with `data`, if given, for its own. They may lie outside the support, which is then noted."""
    problem = as_problem(problem)
    if isinstance(data, Problem) and problem._marks:  # it only brings the data
        data = copy.copy(data)
        data._marks = problem._marks
    if data is None or isinstance(data, Problem):
        if probabilities is not None or not table.is_plain:
            raise DataError("probabilities, columns, sheet and the like describe `data`. Give them with it.")
        program = compile_problem(prepared(problem if data is None else data), run.comm)
        _note_records(program, run)
        if forecast_of(program) is not None:
            run.note("The scenarios are a forecast, and these figures take its prediction as exact.")
        return program
    if isinstance(problem, ObservedProblem):
        program = compile_problem(prepared(problem._on_new_rows(data, table, probabilities)), run.comm)
        _note_records(program, run)
    else:
        own = compile_problem(problem, run.comm)
        own.require_observations("Using other data")
        if table.censored is not None or table.missing == "impute":
            raise DataError("censored= and missing='impute' need a problem from annotate or from_builder.")
        rows, weights = read_observations(data, own.columns, table, probabilities)
        check_rows(rows, own.columns, ANYWHERE)
        check_same_everywhere(run.comm, [rows], "data")
        program = own.at(rows, checked_probabilities(weights, len(rows)))
    support = program.support
    outside = ((program.data < support[0]) | (program.data > support[1])).any(axis=0)
    if outside.any():
        names = listing(np.array(program.columns)[outside])
        run.note(f"These data leave the support of {names}, so a certificate that assumed it does not apply.")
    return program


def _note_records(program: Program, run: Run) -> None:
    """Say what was done to records that were summed, filled in or left out."""
    history = history_of(program.source)
    if history is not None and history.table.is_adjusted:
        run.note(f"The data were read as {history.table.reading}.")
