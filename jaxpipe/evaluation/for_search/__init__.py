"""What guides a search: a `forecast` of every move, a `judge`, and the cases that are `binding`.

In place of a run over time, gradients and forecasts work on a few `held` instants of it.
A design that holds in a run only by luck fails once it is `nudged`. The `duty` of its pipes says
which to change.
Under uncertainty a search solves a few `deciding` samples, and an enumeration uses a `sieve`.
"""
