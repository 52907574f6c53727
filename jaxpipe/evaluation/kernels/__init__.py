"""From a tile of designs to their costs and margins, traced by JAX.

option_lookup      from option numbers to pipes
equipment_lookup   and to pumps, tanks, valves and schedules
lanes              those under a group of load cases, one to a lane
solving            from pipes to heads and flows, under each group of load cases
over_time          the same for load cases that are runs over time
margins            the margin of each limit at every place
extras             the same for ratings, sustaining valves and the rules of practice
scoring            each design's cost and worst margins
tiling             many designs, tile by tile
screening          the same, dropping each design at its first failure
"""
