"""Strategies that can prove a decision optimal."""
