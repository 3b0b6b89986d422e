"""From a start to the deepest minimum of χ²."""
