"""A result as terminal text, JSON, CSV, .inp, figures and a web page, in the network file's units."""
