"""The Plotly figures: the network's map, and each method's own picture."""
