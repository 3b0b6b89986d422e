"""Residuals, scaling laws, leakage and CMB spectra."""
