"""What one cell means: a number, a date, or a name from the calendar."""
