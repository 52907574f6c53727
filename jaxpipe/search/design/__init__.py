"""The memetic search behind `design`."""
