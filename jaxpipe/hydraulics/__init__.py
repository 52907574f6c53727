"""The batched Newton-Raphson solver on the loop equations. It knows nothing of cost."""
