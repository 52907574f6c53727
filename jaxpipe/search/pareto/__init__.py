"""The search for the front of cost against resilience."""
