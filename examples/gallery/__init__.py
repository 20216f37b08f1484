"""Worked problems from six fields. Each script prints its results, and saves a picture in the working directory."""
