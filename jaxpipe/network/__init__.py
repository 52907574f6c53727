"""The water network, its units, and reading and writing .inp files. No JAX.

`model` defines a network, `checks` says whether it is usable, and `instant` gives its state at one
time. `inp_reader` and `inp_writer` are the ways in and out; the other `inp_` files serve them.
"""
