"""What may be claimed of a decision: tests of the rows, cross-fitting, the row not yet seen, and bounds on a mean."""
