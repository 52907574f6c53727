"""The water network, its units, and reading and writing .inp files. No JAX.

`model` defines a network, and `checks` says whether it is usable. `instant` gives its state at one
time, and `over_time` says what a run over time needs of it.
`joints` cuts pipes in two.
`inp_reader` is the way in, and `inp_writer` and `inp_equipment_writer` are the ways out. The other
`inp_` files serve them, and `from_wntr` turns a WNTR model into their text.
"""
