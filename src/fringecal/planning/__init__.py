"""Choosing a campaign for a time budget or a target."""
