"""What is minimised, and what may be certified: one paper a module."""
