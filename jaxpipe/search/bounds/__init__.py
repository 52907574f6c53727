"""Lower bounds on looped networks, by branch and bound on flows and on options.

arcs         the links at a few moments, with the ranges that their flows and heads may have
enclosure    polygons that hold each option's loss curve over a range of flows
relaxation   the linear program over those, and the bound that its prices prove
branching    the search
pacing       how much of a method's time it gets
"""
