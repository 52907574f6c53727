"""The genetic algorithm of Simpson, Dandy and Murphy (1994), and sweeps of its settings.

run, sweep    `ga` and `sweep`, with their results
settings      the paper's defaults, and the checks of a caller's own
algorithm     the paper's steps, in order. Start here.
coding        from binary strings to designs
operators     the penalty, fitness, selection, crossover and mutation
archive       the cheapest designs that a run has met
kernel        the loop over generations, on the device
driver        sends batches of runs to the devices, and keeps their state on the host
case_checks   under many load cases, finds those that the runs must solve
sample_checks under uncertainty, the same for samples
saved         the arrays that a checkpoint holds
harvest       confirms the archives in float64
"""
