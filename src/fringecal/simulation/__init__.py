"""Systematic errors, noise and simulated observations."""
