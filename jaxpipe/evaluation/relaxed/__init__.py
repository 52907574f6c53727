"""The problem with continuous diameters, on which gradients are taken. Start with `relaxation`."""
