"""Every patch that the package makes, and every private attribute of Pyomo that it uses.

`tests/backends/test_internals.py` fails if Pyomo changes one of them, or if another folder comes to use one.
"""
