"""netCDF files on any disk, and what their numbers stand for."""
