"""Many ranks on one core, to estimate a cluster's time: forked processes that take turns between collectives.

Between two collectives, a cluster would wait for its slowest rank. Those CPU times are added up. That leaves out the
network, and the time to start the processes.
"""

import multiprocessing
import pickle
import time
from contextlib import nullcontext

import numpy as np

from pyomo_ucb.backends.mpi import Comm


class Rank(Comm):
    def __init__(self, rank, size, pipe):
        super().__init__()
        self.rank, self.size, self._pipe = rank, size, pipe

    def run(self, work):
        self._pipe.recv()
        self._began = time.process_time()
        self._post("result", work(self))

    def _post(self, kind, item):
        pickled = pickle.dumps(item)
        self._pipe.send((time.process_time() - self._began, kind, pickled))

    def _meet(self, kind, item):
        self._post(kind, item)
        delivered = self._pipe.recv()
        self._began = time.process_time()
        return [pickle.loads(each) for each in delivered]

    def allgather(self, item):
        return self._meet("allgather", item)

    def gather(self, item):
        return self._meet("gather", item)

    def broadcast(self, item):
        return self._meet("broadcast", item)[0]

    def exchange(self, items):
        return [each[self.rank] for each in self.allgather(items)]

    def concatenate(self, part):
        return np.concatenate(self.allgather(part))

    def sum(self, part):
        return self._meet("sum", part)[0]

    def guard(self):
        return nullcontext()


def _delivered(kind, posted, size):
    """What each rank receives."""
    if kind == "sum":
        posted = [pickle.dumps(sum(map(pickle.loads, posted)))]
    if kind == "gather":
        return [posted] + [[]] * (size - 1)
    return [posted[:1] if kind == "broadcast" else posted] * size


def simulate(work, size):
    """Rank 0's `work(comm)`, the sum of the slowest rank's seconds, and the number of collectives."""
    context, pipes = multiprocessing.get_context("fork"), []
    for rank in range(size):
        ours, theirs = context.Pipe()
        context.Process(target=Rank(rank, size, theirs).run, args=(work,), daemon=True).start()
        theirs.close()
        pipes.append(ours)
    longest, collectives, letters = 0.0, 0, [None] * size
    while True:
        answers = []
        for pipe, letter in zip(pipes, letters, strict=True):
            pipe.send(letter)
            answers.append(pipe.recv())
        seconds, kinds, posted = zip(*answers, strict=True)
        longest += max(seconds)
        if kinds[0] == "result":
            return pickle.loads(posted[0]), longest, collectives
        collectives, letters = collectives + 1, _delivered(kinds[0], posted, size)
