"""The calls that turn a problem into a `Result`."""
