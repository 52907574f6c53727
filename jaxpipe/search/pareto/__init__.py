"""The search for the front of cost against resilience.

run, front_search   the public function; its rounds
over_time           those rounds where a load case is a run
uncertain           and where demand or roughness is uncertain
front               a front, and how it is joined, thinned and measured
starts              where the runs of a round begin, and what they aim at
annealing           the runs, on the device
"""
