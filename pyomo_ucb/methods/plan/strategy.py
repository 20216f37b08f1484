"""What every step of the solve plan looks like."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import why_stopped

LARGEST_FORM = 5_000_000  # nonzeros of an extensive form that is worth trying unasked


class Strategy(ABC):
    """One way to get decisions or bounds for a task. It holds no state, and never calls another strategy.

    Both methods are collective: every rank calls them, and `applies` must give every rank the same answer.
    """

    method: str  # its name in `Result.stages`
    is_exact = False  # whether it is one of the methods that a user can name, and so is recorded in `Job.tried`
    is_recovery = False  # whether it may run after a limit was reached, or after a numerical failure

    @abstractmethod
    def applies(self, job: Job) -> str | None:
        """A sentence that says why this strategy should run now, or None if it should not."""

    @abstractmethod
    def run(self, job: Job) -> None:
        """Give decisions and bounds to the job's judge."""


def is_first_choice(job: Job) -> bool:
    """Whether the user left the method to `auto`, and no exact method has run yet."""
    return job.run.options.method == "auto" and not job.tried


def attempt(step: Callable[[Job], None], job: Job) -> None:
    """Run the step. What the judge has heard stands, even if the step is stopped or its numbers fail. Collective."""
    judge = job.judge
    try:
        with job.run.comm.guard():
            step(job)
    except StoppedError:
        judge.agree()
        judge.stop = judge.stop or why_stopped(job.run)
    except SolverError as error:
        if error.is_final:
            raise
        judge.agree()
        judge.failure = judge.failure or error
