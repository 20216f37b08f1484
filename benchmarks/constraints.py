"""The CPU time of 1,000 scenarios with a constraint across them, as a multiple of the time without it.

python -m benchmarks.constraints [METHOD]
"""

import sys
import time

import pyomo_ucb as ucb
from examples.service_models import Network, Shop

SCENARIOS = 1000
MODELS = {
    "1 item": Shop(1),
    "20 items": Shop(20, limit=1200.0),
    "5 items, expediting": Shop(5, expedite=True),
    "network": Network(),
}
MARKS = {
    "fill rate": {"expectation": ["fill"]},
    "a fill rate for each": {"expectation": ["each"]},
    "CVaR": {"cvar": {"lost": 0.95}},
}


def timed(problem, formulation, method):
    """CPU seconds, and whether the optimum was proved."""
    began = time.process_time()
    try:
        status = ucb.solve(problem, formulation, method=method, certify=False, progress=False, time_limit=60).status
    except ucb.SolverError:
        status = "stopped"
    return time.process_time() - began, status == "optimal"


def main(method="auto"):
    print("| Model | Formulation | Unconstrained, s |", " | ".join(MARKS), "|")
    print("|---" * (3 + len(MARKS)) + "|")
    for formulation in (ucb.SAA(), ucb.APUB()):
        for name, model in MODELS.items():
            data = model.demands(SCENARIOS)
            plain = min(timed(model.problem(data), formulation, method)[0] for _ in range(2))
            runs = [timed(model.problem(data, **marks), formulation, method) for marks in MARKS.values()]
            cells = ["over " * (not is_proved) + f"{seconds / plain:.1f}" for seconds, is_proved in runs]
            print(f"| {name} | {type(formulation).__name__} | {plain:.2f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
