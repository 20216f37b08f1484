"""Regret: a decision's true expected cost, less that of the best decision."""

import zlib
from functools import cache

import numpy as np

import pyomo_ucb as ucb
from examples.decisions.cases import CASES


def _generator(name, *stream):
    return np.random.default_rng([zlib.crc32(name.encode()), *stream])


@cache
def population(name):
    """The many rows that stand for a case's true distribution."""
    case = CASES[name]
    return case.sample(20_000 if case.has_closed_form else 8_000, _generator(name, 0))


def true_cost(name, decision):
    return float(CASES[name].costs(decision, population(name)).mean())


@cache
def least_cost(name):
    best = ucb.solve(CASES[name].problem(population(name)), progress=False)
    return true_cost(name, best.first_stage)


def observations(name, size, replication):
    """The same for every formulation, so that they are compared on the same samples."""
    return CASES[name].sample(size, _generator(name, size, replication))


def decided(name, size, replication, formulation):
    problem = CASES[name].problem(observations(name, size, replication))
    return ucb.solve(problem, formulation, certify=False, progress=False).first_stage
