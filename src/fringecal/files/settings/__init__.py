"""A config's files: reading them, explaining their mistakes, and documenting their keys."""
