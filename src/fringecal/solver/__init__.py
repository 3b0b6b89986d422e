"""Self-calibration. `solve` lists its stages, and each of them is a folder."""
