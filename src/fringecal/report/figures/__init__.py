"""The figures. Each function takes datasets and returns a matplotlib Figure."""
