"""An interior-point method that works on all scenarios at once, to start L-shaped next to the optimum.

Cuts close in slowly on many first-stage variables, and Newton's method does not mind them. Nothing found here is
taken on trust: the decision is evaluated as any other is, and the duals count for what they can be shown to prove.

In this folder, an array has a column for each scenario.
"""
