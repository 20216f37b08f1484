"""The solve plan: an ordered list of strategies (`order.py`), which `minimise` runs."""
