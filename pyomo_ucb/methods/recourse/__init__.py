"""Every scenario's cost, and its cuts, at one decision."""
