"""The L-shaped method without integers: where it is asked for, and where no earlier strategy took the problem."""

from pyomo_ucb.errors import NonlinearError, OptionError
from pyomo_ucb.methods.lshaped.loop import solve_lshaped
from pyomo_ucb.methods.plan.exact.turns import end_of_turn
from pyomo_ucb.methods.plan.integer.conditions import is_integer_linear
from pyomo_ucb.methods.plan.strategy import Strategy, is_first_choice
from pyomo_ucb.methods.run.judge import Job


class LShaped(Strategy):
    method = "lshaped"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if is_integer_linear(job):
            return None
        if job.run.options.method == "lshaped":
            return "It was asked for."
        return "The problem is linear, and large enough to decompose." if is_first_choice(job) else None

    def run(self, job: Job) -> None:
        try:
            job.task.program.linear()
        except NonlinearError as error:
            raise OptionError(f"L-shaped solves linear models. {error} Use method='extensive' or 'ph'.") from None
        solve_lshaped(job.part("lshaped"), last_iteration=end_of_turn(job, 1))
