"""A problem as equations in NumPy, for the dynamic program on trees and for linear programs.

laws        each link's loss under each option, at any flow
equations   the graph, the options' costs, and each instant's demands and limits
coverage    what those equations leave out, by name
blends      the flows and heads when pipes are made of several options in series

Nothing here gives a verdict. What a search finds with it still goes through `confirm`.
"""
