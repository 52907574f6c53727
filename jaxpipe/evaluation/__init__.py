"""Designs in; cost and margins out. The only door from search to hydraulics."""
