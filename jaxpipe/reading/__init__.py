"""What every file that users write has in common: encodings, numbers, tables and faults."""
