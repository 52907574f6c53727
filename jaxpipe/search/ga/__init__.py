"""The paper's genetic algorithm, and sweeps of its settings."""
