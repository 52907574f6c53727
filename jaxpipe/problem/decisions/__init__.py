"""What a design may choose.

variable, resolve    one column of a design, and how decisions become such columns
pipes, pipe_*        for pipes: the options, checks, actions and runs, and a design carried out
equipment, equipment_*   the same for pumps, tanks and valves
candidates           the one network that holds every design
equivalents          designs that differ only in name, such as by which of two like pumps runs
as_built             the designs nearest to the file
segments             designs with pipes in two sizes
design_file          design.inp
"""
