"""Runs over time in float64, as a user is shown them.

exact           runs a few designs, and gives back each solve of the first
record          what is kept of one design's solves
history         that, by the network's own IDs
extremes        the worst that each limit meets in it
"""
