"""Turns a numbered network into the solver's arrays, once for each problem, on the host."""
