"""Whether a fit can be trusted, and what to tell its user."""
