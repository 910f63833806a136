"""Paths onward from the data, and R_t along them."""
