"""The command line: arguments, progress, output and exit status.

`main` lists the commands, and `running` does what all of them share. JAX takes long to import, and
`jaxpipe --help` must not wait for it. So whatever needs JAX is imported inside a function.
"""
