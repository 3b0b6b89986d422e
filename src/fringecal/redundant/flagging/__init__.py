"""Which data and antennas to leave out, before a fit and after it."""
