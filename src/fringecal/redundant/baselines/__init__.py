"""What an array measures: its redundant groups, and the polarisation products on each baseline."""
