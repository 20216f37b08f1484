"""Sizes past which a request is refused at once, before any memory is spent on it."""

SCENARIOS = 10_000_000
RESAMPLES = 1_000_000
RESAMPLE_CELLS = 4_000_000_000  # resamples times observations; one byte each
VARYING_CELLS = 500_000_000  # scenarios on one rank times coefficients that vary; eight bytes each
EXTENSIVE_NONZEROS = 200_000_000
FILE_BYTES = 2**29
