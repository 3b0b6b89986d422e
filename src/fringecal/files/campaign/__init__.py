"""A campaign's schedule, and its observation."""
