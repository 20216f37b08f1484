"""The only code that reads the user's models, tables, SMPS files and decisions."""
