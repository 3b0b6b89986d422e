"""The self-calibration fit. Nothing here can see the true parameters."""
