"""Runs over time in float64, as a user is shown them.

exact           runs a few designs, and gives back each solve of the first
record          what is kept of one design's solves
history         that, by the network's own IDs
unchecked_day   how a design that was judged only at instants fares over its file's day
"""
