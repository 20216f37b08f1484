"""Progressive hedging on mpi-sppy's engine, extended to move the worst-case weights."""

from .iteration import solve_hedging

__all__ = ["solve_hedging"]
