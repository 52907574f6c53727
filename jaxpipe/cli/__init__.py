"""Arguments, progress and exit status. JAX is imported only once a command runs."""
