"""Other ways to write the recourse, which cost the same at every integer decision and are quicker to solve."""
