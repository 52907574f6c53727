"""Designs in; cost and margins out. The only door from search to hydraulics.

A problem is prepared once on the host (`model`). Designs are then solved on the device a tile at a
time (`scoring`), and whatever a user is shown is solved again in float64 (`confirm`).
"""
