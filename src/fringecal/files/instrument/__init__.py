"""The files that describe an instrument: its layouts and its primary beam."""
