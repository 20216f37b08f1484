"""The two-stage program as arrays, with its blocks and pieces. It knows nothing of files."""
