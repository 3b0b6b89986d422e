"""Tables of raw powers for patterns of the switches."""
