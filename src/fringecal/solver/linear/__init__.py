"""The normal equations of one step, solved with their matrix or without it."""
