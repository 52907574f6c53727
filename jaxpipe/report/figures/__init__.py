"""The Plotly figures: the network's map, and each method's own picture.

`network_map.py` assembles the map from the `map_` files, at the positions that `drawing.py` gives.
`method_pictures.py` has each method's picture, and falls back on `default_pictures.py`.
"""
