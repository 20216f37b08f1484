"""Formulations for constraints that must hold with a probability, or in expectation."""
