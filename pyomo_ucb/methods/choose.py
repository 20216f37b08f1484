"""The method that `auto` stands for."""

from pyomo_ucb.errors import OptionError
from pyomo_ucb.methods.lshaped.integer.big_m import is_switched_by_big_m, with_lower_big_ms
from pyomo_ucb.methods.lshaped.integer.linking import is_widely_linked
from pyomo_ucb.methods.lshaped.integer.patience import LARGEST_FORM
from pyomo_ucb.methods.lshaped.integer.tree.search import suits_tree
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import is_external
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import LinearProgram, NonlinearProgram

# Rows and columns of recourse for each first-stage variable, from which integers are decomposed.
_FIRST_STAGE_SHARE = 20
_FEW_SCENARIOS = 5


def pick(task: Task, run: Run) -> str:
    """Collective."""
    program, options = task.program, run.options
    if options.method == "lshaped" and isinstance(program, NonlinearProgram):
        raise OptionError(f"L-shaped solves linear models. {program.reason} Use method='extensive' or 'ph'.")
    if options.method != "auto":
        return options.method
    if not isinstance(program, LinearProgram) or is_external(run) or options.solver_options:
        return "extensive"
    first = program.first
    if program.has_integers and len(program) * program.scenario_size < _FIRST_STAGE_SHARE * len(first):
        return "extensive"  # there is little to split off, and the master would be as hard as the whole
    task = with_lower_big_ms(task)
    if first.integer.any() and _is_too_hard_for_cuts(task):
        return "extensive"
    if program.has_integer_recourse:
        return "lshaped" if len(program) > 3 and program.nonzeros > 500 else "extensive"
    if run.sharing and not first.integer.any():
        return "lshaped"
    forms = {part.form for _, part in task.parts}
    # Cuts are slow to close in on a smooth term, or in many dimensions; few rows make any form small.
    slow = len(first) > (2 if "conic" in forms or len(program) < 200 else 6)
    if task.terms and "cuts" not in forms and slow and program.nonzeros < 20_000:
        return "extensive"
    small = 20_000 if first.integer.any() and not suits_tree(task) else 2_000
    return "extensive" if forms <= {"linear"} and program.nonzeros < small else "lshaped"


def _is_too_hard_for_cuts(task: Task) -> bool:
    """Without the tree, each of very many passes would need an integer master of its own."""
    program = task.program.linear()
    if program.nonzeros > LARGEST_FORM or suits_tree(task):
        return False
    return len(program) <= _FEW_SCENARIOS or is_widely_linked(program) or is_switched_by_big_m(program)
