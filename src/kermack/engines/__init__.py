"""Turns a model into a kernel. `methods.py` lists the methods, and `runs.py` frames them."""
