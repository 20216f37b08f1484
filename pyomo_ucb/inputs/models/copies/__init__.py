"""Where a model has copied an uncertain value while it was built: follow the copy, or name it."""
