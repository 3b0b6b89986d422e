"""The scalar and the Jones fit, on many samples at once."""
