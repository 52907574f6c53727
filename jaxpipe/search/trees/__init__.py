"""Exact sizing of trees, and of the branches that hang from a looped core.

forest      which links hang in branches, where the demands alone fix the flow
loadings    all the moments as one set of losses and limits
steps       the least cost below a node, as a function of its head
program     the dynamic program over those, with `pruning` for large trees
sizing      what `design` asks: a whole tree, or a design's branches
layouts     annealing over the spanning trees, with `swaps` and `head_prices`
"""
