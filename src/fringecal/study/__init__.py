"""The stages of the Monte Carlo study, as functions from a config to xarray datasets."""
