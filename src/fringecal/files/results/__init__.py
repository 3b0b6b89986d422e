"""Solutions, beams, leakage and the results of a study."""
