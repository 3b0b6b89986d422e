"""Self-calibration for bolometric interferometry."""
