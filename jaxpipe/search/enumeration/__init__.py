"""Complete enumeration, which proves the cheapest designs.

run           `enumerate` and its result
space         all the designs, as a few tables sorted by cost
cursor        lists them in batches, in bands of rising cost
kernel        decodes and screens a batch, on the device
shortlist     the cheapest feasible designs so far, confirmed in float64
driver        sends the batches to the devices, and saves and restores the search
duration      estimates how long the search will take
"""
