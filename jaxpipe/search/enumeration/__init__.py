"""Complete enumeration, which proves the cheapest designs."""
