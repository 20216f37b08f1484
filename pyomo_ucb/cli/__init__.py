"""The `pyomo-ucb` command."""
