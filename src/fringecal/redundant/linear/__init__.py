"""The linear algebra of one pattern of flags."""
