"""Sums over all data that cost O(n_h² (n_q + n_p)), and the Fisher matrix."""
