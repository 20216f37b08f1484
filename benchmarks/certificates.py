"""What the certificate adds to APUB's solve: python -m benchmarks.certificates"""

import time

import pyomo_ucb as ucb
from examples.markdown import table
from examples.promise_grid import Cell, problem_of

SIZES = (30, 120, 1000)
MODELS = {
    "1 item": ("skewed", 1, 19),
    "10 items": ("skewed", 10, 19),
    "50 items": ("skewed", 50, 19),
    "product mix": ("product_mix", 0, 0),
    "ten products": ("ten_products", 0, 0),
    "inventory": ("inventory", 0, 0),
}


def seconds(problems, certify):
    began = time.process_time()
    for problem in problems:
        ucb.solve(problem, ucb.APUB(), certify=certify, progress=False)
    return time.process_time() - began


def ratio(demand, items, shortage, size):
    """Over three samples, at the better of two turns."""
    problems = [problem_of(Cell(demand, size, items, shortage), seed) for seed in range(3)]
    certified, plain = map(
        min, zip(*((seconds(problems, None), seconds(problems, False)) for _ in range(2)), strict=True)
    )
    return f"{certified / plain:.2f}×"


if __name__ == "__main__":
    rows = [[name, *(ratio(*model, size) for size in SIZES)] for name, model in MODELS.items()]
    table("CPU time with the certificate, over that without", ("Model", *(f"N = {size:,}" for size in SIZES)), rows)
