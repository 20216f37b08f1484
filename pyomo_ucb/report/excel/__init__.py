"""Outcomes as Excel workbooks."""
