"""A run over time, in every lane at once, step for step as EPANET 2.3 takes it.

Each lane has its own clock, in whole seconds, and each solve starts from the last.

run                        one solve after another, and how long each step is
loads, patterns            the demands and the sources' heads at a lane's own time
tanks, broken_lines        levels and volumes
modes, controls, rules     how the links are operated
schedules                  and by speeds that differ from lane to lane
energy                     the pumps' power, its cost, and their starts
"""
