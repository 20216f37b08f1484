"""Print the studies' tables, on rank 0."""

from pyomo_ucb.backends.mpi import world


def table(title, header, rows):
    lines = [f"\n{title}\n", "| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    lines += ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    if world().rank == 0:
        print("\n".join(lines), flush=True)
