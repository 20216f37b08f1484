"""Take every policy through the periods, on any number of ranks and with a checkpoint.

The periods go in stretches of a fixed length, each begun with fresh solvers. Ties between equally good decisions then
fall the same way on any number of ranks, and after resuming. Ranks take a stretch each; but where a state is carried,
the stretches must come in order, and the ranks share the policies of one.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.decider import Decider
from pyomo_ucb.assess.backtest.policies import Policy, Track
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.run.context import Run

_STRETCH = 32  # periods, if they are quick


def followed(
    walk: Walk, policies: Sequence[Policy], decider: Decider, confidence: float, run: Run, unit: str
) -> tuple[list[Track], str]:
    """Each policy's track, and the status. A run that is stopped gives the first periods. Collective."""
    periods = walk.periods
    length = min(walk.every * (-(-_STRETCH // walk.every) if decider.is_quick else 1), len(periods))
    section = run.section("days" if length == 1 else f"stretches of {length} days")  # a stored key
    done = _restored(section.load())[: len(periods)]  # for each period, a record for each policy
    if len(done) < len(periods):
        del done[len(done) // length * length :]
    status = None
    with run.progress.bar(f"{unit}s", len(periods), len(done)) as advance:
        while len(done) < len(periods) and not status:
            left = periods[len(done) :]
            if walk.carry is None:
                fresh = _side_by_side(left, length, policies, decider, confidence, run)
            else:
                last = done[-1][:, -len(walk.initial_state) :] if done else [walk.initial_state] * len(policies)
                fresh = _in_order(left[:length], last, policies, decider, confidence, run)
            done.extend(fresh)
            advance(len(fresh))
            status = run.stop_reason()
            section.save(lambda: {"records": np.array(done)}, force=bool(status) or len(done) == len(periods))
    if not done:
        raise StoppedError(f"Stopped ({status}) before the first {unit} was finished. Allow more time.")
    tracks = [Track.of(records, walk) for records in np.array(done).transpose(1, 0, 2)]
    return tracks, "complete" if len(done) == len(periods) else str(status)


def _restored(saved: dict[str, Any]) -> list[Floats]:
    """From a checkpoint. The older layout has stretches by number, and in each period the baselines' costs first."""
    if "values" not in saved:
        return list(saved.get("records", ()))
    if saved["values"].shape[2] > 1:  # its decisions came from another default predictor, and are made again
        return []
    stretches = dict(zip(saved["index"].tolist(), saved["values"][:, :, 0], strict=True))
    records = []
    for at in itertools.takewhile(stretches.__contains__, itertools.count()):
        for once, hindsight, *own in stretches[at]:
            records.append(np.array([own, [once, *own[1:]], [hindsight, *own[1:]]]))
    return records


def _side_by_side(
    left: range, length: int, policies: Sequence[Policy], decider: Decider, confidence: float, run: Run
) -> list[Floats]:
    """A stretch on each rank. Those after one that was cut short are dropped."""
    mine = left[run.comm.rank * length :][:length]
    states = [policy.walk.initial_state for policy in policies]
    fresh: list[Floats] = []
    for part in run.comm.allgather(_stretch(mine, states, policies, decider, confidence, run)):
        fresh += part
        if len(part) < length:
            break
    return fresh


def _in_order(
    periods: range, states: Any, policies: Sequence[Policy], decider: Decider, confidence: float, run: Run
) -> list[Floats]:
    """One stretch, with the policies dealt out to the ranks."""
    size = min(run.comm.size, len(policies))
    mine = slice(run.comm.rank, None, size)
    own = _stretch(periods, states[mine], policies[mine], decider, confidence, run) if run.comm.rank < size else []
    parts = run.comm.allgather(own)[:size]
    return [
        np.array([parts[at % size][period][at // size] for at in range(len(policies))])
        for period in range(min(map(len, parts)))
    ]


def _stretch(
    periods: range, states: Any, policies: Sequence[Policy], decider: Decider, confidence: float, run: Run
) -> list[Floats]:
    """The records of as many of the periods as there is time for."""
    deciders, memories = [decider.afresh() for _ in policies], [dict[str, Any]() for _ in policies]
    records: list[Floats] = []
    for period in periods:
        run.comm.poll()
        try:
            steps = zip(policies, deciders, states, memories, strict=True)
            record = np.array(
                [each.record(own, period, state, memory, confidence) for each, own, state, memory in steps]
            )
        except StoppedError:
            if not run.expired():
                raise
        if run.expired():  # its solves may have been cut short
            break
        records.append(record)
        states = record[:, record.shape[1] - len(states[0]) :]
    return records
