"""From a minimum to a σ for every unknown."""
