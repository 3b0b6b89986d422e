"""What a study holds, what it will cost and whether it is too large. Nothing here solves."""
