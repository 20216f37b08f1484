"""The constraints that hold across scenarios, and not in each one."""
