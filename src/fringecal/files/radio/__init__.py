"""The files of radio arrays, which pyuvdata reads and writes."""
