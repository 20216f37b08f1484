"""What can be found out about a recourse: its independent blocks, how it depends on the data, and its pieces."""
