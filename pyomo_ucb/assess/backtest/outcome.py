"""What `backtest` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo_ucb import views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.base_result import BaseResult, Path
from pyomo_ucb.certificate import Saving
from pyomo_ucb.service import ServiceLevel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURRENT, ONCE, PLAIN, HINDSIGHT = "current policy", "decided once", "without features", "hindsight"


@dataclass(frozen=True, eq=False)
class Backtest(BaseResult):
    """What deciding period by period would have cost. All figures are in the model's own sense.

    Attributes:
        formulation: The formulation that decided.
        mean: The mean of `costs`.
        kept: The share of the periods in which the announced limit held.
        confidence: The share that was asked for.
        costs: What each period's decision cost in that period, for the rows from `start` on.
        limits: The limit that was announced for each period's cost; for a maximiser, a lower limit.
        decisions: Each period's decision, by variable name.
        beside: Each period's cost under other policies: "current policy" if there is one, "decided once",
            "without features" if there are any, and "hindsight".
        next_decision: The decision for the period after the last row. It is empty if none could be made.
        next_limit: The limit on that period's cost.
        times: The periods as text, if the problem has `time`.
        start: The number of rows before the first decision.
        window: The number of rows that each decision used, or None for all earlier ones.
        every: The number of periods after which those rows were renewed.
        sense: "minimize" or "maximize".
        status: "complete", or what stopped a partial backtest: "time_limit" or "interrupted".
        reading: How the table was read.
        notes: What else the user should know.
        states: With `carry`, the carried Params by name at the start of each period, and last for the next period.
            It is one longer than `costs`.
        saving: With `against`, the mean gain over the current policy in a period, with its confidence bounds.
        period: What one row stands for: "day", "week", "month" and so on, or "period" if the table does not show it.
        planned: The number of periods in the complete backtest.
        service_levels: For each constraint that holds across scenarios, the level achieved over the periods.
    """

    formulation: str
    mean: float
    kept: float
    confidence: float
    costs: Floats
    limits: Floats
    decisions: list[dict[str, float]]
    beside: dict[str, Floats]
    next_decision: dict[str, float]
    next_limit: float
    times: list[str]
    start: int
    window: int | None
    every: int
    sense: str
    status: str
    reading: str
    notes: list[str]
    states: list[dict[str, float]] = field(default_factory=list)
    saving: Saving | None = None
    period: str = "period"
    planned: int = 0
    service_levels: list[ServiceLevel] = field(default_factory=list)
    _format = "pyomo_ucb backtest"

    def _table(self, table: str | None) -> dict[str, Any]:
        """The main table is named after the period, and answers to "days" and "periods" as well."""
        return super()._table(None if table in ("days", "periods") else table)

    def plot(self) -> "Figure":
        """Draw each period's cost with its limit, and the gain over the other policies.

        Returns:
            A matplotlib Figure.
        """
        return views.figure(self)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file to write.

        Raises:
            DataError: If the file cannot be written.
        """
        if self._writes:
            self._write(path, views.page(self))
