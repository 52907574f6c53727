"""Catalogues, decisions, limits and load cases, and their files. No JAX."""
