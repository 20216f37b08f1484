"""What is minimised, and what may be promised: one paper a module."""
