"""`init`: a first problem file for a network.

run                the function
prices, limits     choose its figures
text               writes them
equipment_text     and the comments on pumps, tanks and valves
"""
