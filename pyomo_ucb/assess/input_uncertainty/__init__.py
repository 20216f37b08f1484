"""The calls behind the public module `pyomo_ucb.input_uncertainty`."""
