"""What the files that users write have in common: encodings, numbers, tables, TOML and faults."""
