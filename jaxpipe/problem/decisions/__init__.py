"""What a design may choose.

`variable` is what every kind of decision is resolved into. Pipes are the only kind: `pipe_checks`
refuses a bad decision, `pipes` lists its options, and `pipe_actions` carries one out.
"""
