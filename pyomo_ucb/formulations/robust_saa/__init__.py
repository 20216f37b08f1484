"""Robust SAA (Bertsimas, Gupta and Kallus)."""
