"""Sizes past which a request is refused at once, before any memory is spent on it."""

SCENARIOS = 10_000_000
RESAMPLES = 1_000_000
RESAMPLE_CELLS = 4_000_000_000  # resamples times observations; one byte each
VARYING_CELLS = 500_000_000  # scenarios on one rank times coefficients that vary; eight bytes each
EXTENSIVE_NONZEROS = 200_000_000
FILE_BYTES = 2**29
PIECES = 4096  # of one independent part of the recourse, or of the whole where a set needs them joined
LCX_PIECES = 8  # the test has a constraint for every subset of them
SEMIDEFINITE_ENTRIES = 200_000  # pieces times (columns + 1) squared, for MeanVariance
ON_SAMPLE_OBSERVATIONS = 5000  # Wasserstein(on_sample=True) holds all their distances
COPIED_NONZEROS = 500_000  # of a program of which every rank may hold a copy
