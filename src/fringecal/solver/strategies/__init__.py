"""What each kind of data needs at each stage of a fit. Only these modules know which kind they have."""
