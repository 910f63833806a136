"""A fit beside its data and a benchmark."""
