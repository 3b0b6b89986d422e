"""What a fit may change: each kind of unknown, their layout and priors, and the gauge."""
