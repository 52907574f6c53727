"""A problem as equations in NumPy, for the dynamic program on trees and for linear programs.

laws        each link's loss under each option, at any flow
equations   the graph, the options' costs, and each instant's demands and limits
coverage    what those equations leave out, by name
blends      the flows and heads when pipes are made of several options in series
starts      where Newton's method starts, from the flows of the network as built
batches     a few designs of a gravity network, solved side by side with their adjoints

Nothing here gives a verdict. What a search finds with it still goes through `confirm`.
"""
