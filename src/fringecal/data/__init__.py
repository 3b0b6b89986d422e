"""Fringes as the solver sees them: how they are held, weighed and compared with a model."""
