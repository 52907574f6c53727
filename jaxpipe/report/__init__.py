"""A result as terminal text, JSON, CSV and .inp, in the network file's units."""
