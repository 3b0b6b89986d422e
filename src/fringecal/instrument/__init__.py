"""Layouts, optics, parameters and the measurement equation."""
