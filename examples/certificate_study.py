"""How wide the certificate of `decide` is, and how often it is false, on the cases of examples/decisions.

    python -m examples.certificate_study [CASE ...] [--size 30] [--samples 40]

A width is the certificate's excess over the decision's true cost, divided by 1.645 σ/√N, where σ is the true standard
deviation of that decision's cost. A bound that knew σ would have a width of 1 on average.
"""

import argparse
import functools
import time

import numpy as np
from scipy.special import ndtri

import pyomo_ucb as ucb
from examples.decisions.cases import CASES
from examples.decisions.regret import observations, population

from .markdown import table
from .replicate import replicate

FIRST_SAMPLE = 1000  # beyond the samples that the certificate was tried on while it was designed
EVALUATED = 3000  # draws that stand for the true distribution, where each takes a solve


def one_sample(name, size, replication, comm):
    """The width, which is NaN without a certificate; and the CPU time of `decide`."""
    case, began = CASES[name], time.process_time()
    result = ucb.decide(case.problem(observations(name, size, FIRST_SAMPLE + replication)), progress=False, comm=comm)
    seconds = time.process_time() - began
    if result.certificate is None:
        return np.array([np.nan, seconds])
    if case.has_closed_form:
        costs = case.costs(result.first_stage, population(name))
    else:
        costs = ucb.evaluate(case.problem(population(name)[:EVALUATED]), result, progress=False, comm=comm).costs
    least = ndtri(result.certificate.confidence) * costs.std() / np.sqrt(size)
    return np.array([(result.certificate.value - costs.mean()) / least, seconds])


def measured(name, size, samples):
    widths, seconds = replicate(functools.partial(one_sample, name, size), samples).T
    return np.nanmean(widths), np.nanmedian(widths), np.sum(widths < 0), np.isnan(widths).sum(), np.median(seconds)


def line(label, mean, median, false, withheld, seconds):
    return [label, f"{mean:.2f}", f"{median:.2f}", f"{false:.0f}", f"{withheld:.0f}", f"{seconds:.2f}"]


def summary(label, figures):
    """Geometric means of the widths, totals of the counts, and the median time."""
    means, medians, false, withheld, seconds = np.array(figures).T
    return line(label, *np.exp(np.log([means, medians]).mean(axis=1)), false.sum(), withheld.sum(), np.median(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--size", type=int, default=30, help="observations in a sample")
    parser.add_argument("--samples", type=int, default=40, help="for each case")
    options = parser.parse_args()
    names = [name for name in options.cases or CASES if CASES[name].is_available]
    found = {name: measured(name, options.size, options.samples) for name in names}
    lines = [line(name, *figures) for name, figures in found.items()]
    lines.append(summary(f"all {len(found)}", list(found.values())))
    header = "Case", "Mean width", "Median width", "False", "Withheld", "CPU seconds"
    table(f"{options.samples} samples of {options.size} observations for each case", header, lines)


if __name__ == "__main__":
    main()
