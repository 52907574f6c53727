"""Sparse linear algebra for all the lanes of a tile at once.

`linear` solves each Newton step, by an elimination that `factorisation` plans on the host. Both
work through `tables` of row operations, which `packing` lays out for a CPU or a GPU.
`gathers` uses those tables to give a gather a gradient that repeats on a GPU.
"""
