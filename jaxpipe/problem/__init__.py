"""Catalogues, decisions, limits and load cases, and their files. No JAX.

A `Problem` is stated with `parts` and `limits`, in Python or in a `problem_file`. When it is made,
it resolves its decisions into variables (`decisions/`) and its cases into load cases (`cases`).
"""
