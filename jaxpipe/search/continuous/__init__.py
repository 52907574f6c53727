"""Gradient descent on continuous diameters, then rounding."""
