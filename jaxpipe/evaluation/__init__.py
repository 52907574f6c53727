"""Designs in; cost and margins out. The only door from search to hydraulics.

The public functions are `evaluate`, `evaluate_continuous`, and `solve` in `states/`. The other
files here give what a user is shown, in float64:

confirm, design           the one verdict, and a confirmed design
confirm_split             the same for pipes in two sizes
snapshots, limit_checks   one design's heads and flows, and its tightest limits
envelope, rule_checks     its extremes over all cases; its ratings and rules of practice
cautions, finer_steps     what EPANET or an engineer would warn of in it
period/, day_check        its runs over time; and a day that its problem does not check
reliability, resilience   under uncertainty; Prasad and Park's index

To follow a design, read `prepared/` and then `kernels/`. `on_host/` has the same laws in NumPy.
"""
