"""What guides a search: a `forecast` of every move, a `judge`, and the cases that are `binding`.

In place of a run over time, gradients and forecasts work on a few `held` instants of it.
"""
