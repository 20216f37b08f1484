"""From the command's MODEL to a problem."""
