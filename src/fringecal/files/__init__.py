"""Reading and writing, at the edge of the library."""
