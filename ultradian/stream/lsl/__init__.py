"""Finding and reading LSL streams. It gives deliveries, and knows nothing of what becomes of them."""
