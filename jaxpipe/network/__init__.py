"""The water network, its units, and reading and writing .inp files. No JAX.

`model` defines a network, and `checks` says whether it is usable. `instant` gives its state at one
time, and `over_time` says what a run over time needs of it.
`inp_reader` and `inp_writer` are the ways in and out; the other `inp_` files serve them.
"""
