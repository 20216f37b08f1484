"""Why a decision is what it is: duals, second-stage values, named Expressions, and what-if solves."""
