"""Worked examples and the studies behind the manual's figures. Run each as python -m examples.NAME."""
