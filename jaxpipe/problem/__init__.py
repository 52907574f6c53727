"""Catalogues, decisions, limits and load cases, and their files. No JAX.

A `Problem` is stated with `parts` and `limits`, in Python or in a `problem_file`. When it is made,
it resolves its decisions into variables (`decisions/`) and its cases into load cases (`cases`).
A case with a duration has one of `periods`, and `time_checks` says whether it can be run.
`energy` has its tariff and present worth. Designs are read from `csv_files` and `equipment_table`.
A `price_list` is read by its `price_headings`, and any table in its `column_units`.
"""
