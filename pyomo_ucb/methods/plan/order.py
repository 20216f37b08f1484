"""The order in which strategies get their turn. Each one runs only if it applies, and while a gap is open."""

from pyomo_ucb.methods.plan.coupled.decomposed import CoupledHedging, CoupledLShaped
from pyomo_ucb.methods.plan.coupled.extensive import CoupledExtensive, CoupledExtensiveLast
from pyomo_ucb.methods.plan.coupled.resume import CoupledResume
from pyomo_ucb.methods.plan.exact.after_hedging import LShapedAfterHedging
from pyomo_ucb.methods.plan.exact.extensive import ExtensiveForm
from pyomo_ucb.methods.plan.exact.generation import Generation
from pyomo_ucb.methods.plan.exact.hedging import ProgressiveHedging
from pyomo_ucb.methods.plan.exact.lshaped import LShaped
from pyomo_ucb.methods.plan.exact.turns import ExtensiveTurn, LShapedTurn
from pyomo_ucb.methods.plan.integer.decomposition import BoxSearch, BranchAndCut, IntegerMasters, RelaxedRecourse
from pyomo_ucb.methods.plan.integer.extensive import ExtensiveAfterStall, ExtensiveForIntegers
from pyomo_ucb.methods.plan.integer.sampled_decision import SampledDecision
from pyomo_ucb.methods.plan.integer.simple_recourse import RelaxedSimpleRecourse, SimpleRecourseForm
from pyomo_ucb.methods.plan.recovery.any_bound import AnyBound
from pyomo_ucb.methods.plan.recovery.any_decision import AnyDecision
from pyomo_ucb.methods.plan.recovery.capped_penalties import CappedPenalties
from pyomo_ucb.methods.plan.recovery.other_method import OtherMethod
from pyomo_ucb.methods.plan.resume import Resume
from pyomo_ucb.methods.plan.starting_decision import StartingDecision
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.options import Options

# Exactly one method starts: the method that the user named, or the first that suits the task.
_FIRST_CHOICES: tuple[Strategy, ...] = (
    ProgressiveHedging(),
    SimpleRecourseForm(),
    ExtensiveForIntegers(),
    ExtensiveForm(),
    LShaped(),
    # The L-shaped method with integers has several strategies.
    BranchAndCut(),
    BoxSearch(),
    RelaxedRecourse(),
    IntegerMasters(),
)

_PLAN: tuple[Strategy, ...] = (
    Resume(),
    StartingDecision(),
    Generation(),
    SampledDecision(),
    RelaxedSimpleRecourse(),
    *_FIRST_CHOICES,
    # Where that method is slow or stalls, another takes a turn.
    ExtensiveTurn(1),
    LShapedTurn(2),
    ExtensiveTurn(2),
    LShapedTurn(3),
    ExtensiveTurn(3),
    LShapedTurn(4),
    ExtensiveAfterStall(),
    LShapedAfterHedging(),
    # A run that reached a limit still returns what it can.
    AnyDecision(),
    AnyBound(),
    # Where the numbers were too hard, other ways lead to the same optimum.
    CappedPenalties(2.0**10),
    CappedPenalties(2.0**20),
    OtherMethod("extensive"),
    OtherMethod("lshaped"),
)

# Constraints across scenarios tie the scenarios together, and every method has a form of its own for that.
COUPLED_PLAN: tuple[Strategy, ...] = (
    CoupledResume(),
    CoupledExtensive(),
    CoupledHedging(),
    CoupledLShaped(),
    CoupledExtensiveLast(),
)


def plan_for(options: Options) -> tuple[Strategy, ...]:
    return _PLAN if options.fallback else (Resume(), StartingDecision(), Generation(), *_FIRST_CHOICES)
