"""`init`. `run` is the function, `prices` and `limits` choose the figures, and `text` writes them."""
