"""Strategies for a run that was stopped early, or whose numbers were too hard."""
