"""The solvers of one independent block of a continuous recourse."""
