"""What every method shares: the task, the judge, options, signals, progress and checkpoints."""
