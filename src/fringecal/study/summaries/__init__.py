"""From the jobs' results to the numbers of the tables."""
