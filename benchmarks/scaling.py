"""Two ranks against one; and the serial share and message sizes that predict more."""

import pickle
import time

from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.methods.recourse import Recourse

from .harness import agree, apart, faster
from .standard import solved


def instrumented(name, samples):
    """The value, the seconds that this rank spent on its scenarios, and the bytes it sent in a pass over them."""
    seconds, sent, at = [], [0], Recourse.at

    def timed_at(*arguments, **keywords):
        began = time.perf_counter()
        costs = at(*arguments, **keywords)
        seconds.append(time.perf_counter() - began)
        return costs

    def weighed(send):
        def weighed_send(comm, item):
            sent.append(len(pickle.dumps(item)))
            return send(comm, item)

        return weighed_send

    Recourse.at = timed_at
    for method in ("allgather", "gather", "broadcast", "sum"):
        setattr(Comm, method, weighed(getattr(Comm, method)))
    return solved(name, samples), sum(seconds), sum(sent) / len(seconds)


def ranks():
    one, (found, spread, _), _ = apart(instrumented, "ssn", 2000)
    two, (again, _, sent), _ = apart(instrumented, "ssn", 2000, ranks=2)
    agree(found, again)
    faster("ssn, 2000 samples, 2 ranks", two, "1 rank", one, 1.7)
    serial = 1 - spread / one
    predicted = ", ".join(f"{1 / (serial + (1 - serial) / count):.1f}× on {count}" for count in (2, 4, 16, 64))
    print(
        f"\nSerial share {serial:.1%}; {sent / 1e3:.0f} kB sent a rank and pass. Amdahl's law predicts {predicted} "
        "ranks."
    )


GROUPS = {"ranks": ranks}
