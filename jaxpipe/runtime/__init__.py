"""Devices, the driver that runs every search, and the compilation cache."""
