"""Where a descent starts: the gains, the fringe that each pointing is in, and the plate."""
