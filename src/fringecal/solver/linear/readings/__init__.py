"""The normal equations of readings, in which each reading's source power ties all detectors together."""
