"""A problem as arrays for a device, worked out once on the host.

`preparation` makes the `model`, from `pipe_tables` of what each option does to a pipe. `precision`
chooses its type of float and its tolerance, and `runs` makes the load cases that go over time.
`extras` has the tables that only some problems need, and `round_off` the margin that EPANET needs.
`equipment_tables` has what each option does to a pump, a tank or a valve, as `variants`.
"""
