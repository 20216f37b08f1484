"""The only modules that touch highspy, Clarabel, mpi4py or the import of mpi-sppy."""
