"""All scenarios in one program."""
