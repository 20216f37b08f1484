"""Progressive hedging on mpi-sppy's engine, extended to move the worst-case weights."""
