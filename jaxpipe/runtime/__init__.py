"""What a search runs on: devices and hosts, compiled programs, the session, and its checkpoints.

A method meets all this through `compilation.Program`, `session.Session` and
`checkpoint.Checkpoint`. `compiling_time` tells a command what compiling has cost it.
"""
