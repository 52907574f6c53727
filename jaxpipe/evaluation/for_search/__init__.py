"""What guides a search: a `forecast` of every move, a `judge`, and the cases that are `binding`."""
