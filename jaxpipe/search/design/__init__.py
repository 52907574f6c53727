"""The searches behind `design`.

run, proof                  the public function; proving its optimum by enumeration
exact                       trees, layouts and the lower bound, beside the search
base, hall                  what any search of its own does; the best design and its alternatives
mixed/                      the search where equipment is decided, or energy counts
early                       a descent on the host, while the first program compiles
memetic                     the epochs and rounds of the search on pipes alone
over_time                   the same where a load case is a run over time
narrowing, shortlists       the same where options are not one ladder; which few sizes to try
starts, breeding            where the gradient descents begin; the children of a round
local_driver                the host's side of the local search
local_search, local_state   its step on the device, and what it keeps
moves                       its choice of a move
"""
