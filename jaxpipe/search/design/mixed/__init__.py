"""The search behind `design` where pumps, tanks or valves are decided, or energy counts.

Neither has a gradient, so every design is judged by its whole runs. `search` keeps some `islands`
of parents. Their children come from `breeding`, with the moves of `schedules` and `sizes`.
A `forecast` of their cost chooses those that are worth a run, and the `judge` runs them.
"""
