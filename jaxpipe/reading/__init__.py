"""What the files that users write have in common: encodings, numbers, CSV, TOML and faults."""
