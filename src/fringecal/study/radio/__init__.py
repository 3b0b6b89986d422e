"""The Monte Carlo study of redundant calibration on square radio arrays."""
