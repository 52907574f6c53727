"""The water network, its units, and reading and writing .inp files. No JAX."""
