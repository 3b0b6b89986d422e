"""What one job does: simulate, solve and compare with the truth."""
