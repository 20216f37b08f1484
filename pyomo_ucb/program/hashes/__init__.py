"""Hashes of a program, by which ranks and checkpoints know that it is the same one."""
