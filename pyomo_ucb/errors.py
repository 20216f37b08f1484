"""Every error that pyomo_ucb raises. A message names the cause and the remedy."""


class Error(Exception):
    """Base of every pyomo_ucb error."""


class ModelError(Error):
    """The model is malformed, or outside the conditions of the formulation or method."""


class DataError(Error):
    """The observations, or a file, cannot be used as they are."""


class OptionError(Error):
    """An option is unknown or out of range."""


class InfeasibleError(Error):
    """No decision meets the constraints."""


class UnboundedError(Error):
    """The objective improves without limit."""


class SolverError(Error):
    """A solver or MPI is missing, or stopped without a usable answer."""

    is_final = False  # whether it is of no use to try again in another way


class SolverSetupError(SolverError):
    """The solver is missing, refuses an option, or does not take this kind of model."""

    is_final = True


class NonlinearError(ModelError):
    """A term is not linear in the variables."""


class NothingPassedError(InfeasibleError):
    """No decision on a path passed its validation. `path` holds the table of them."""

    path: tuple[dict[str, float], ...] = ()


class UserCodeError(ModelError):
    """The user's own code raised. `trace` holds its traceback as text, so that it survives MPI."""

    trace = ""


class StoppedError(SolverError):
    """A limit or an interrupt came before there was anything to return."""

    is_final = True


class HiddenViolationError(SolverError):
    """A solver's answers meet the constraints only while their integers are not quite integral."""
