"""Sets of distributions that leave the sample. Each is a convex function of the decision."""
