"""Readings as the solver sees them: their χ², their weights and their residuals."""
