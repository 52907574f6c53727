"""Work built on the methods: a simulation, a comparison, and a first problem file."""
