"""What may be claimed of a decision: tests of the data, cross-fitting, the unseen outcome, and bounds on a mean."""
