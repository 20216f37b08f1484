"""One step of a solve, as a result reports it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """One strategy's turn in a solve. `Result.stages` lists them in the order in which they ran.

    Attributes:
        method: What ran: "extensive", "lshaped" or "ph", or a helper step such as "checkpoint".
        reason: A sentence that says why it was chosen.
        seconds: How long it took.
        objective: The best objective at its end, in the model's own sense. It is infinite without a decision.
        bound: The best proved bound at its end. It is infinite if there was none.
    """

    method: str
    reason: str
    seconds: float
    objective: float
    bound: float
