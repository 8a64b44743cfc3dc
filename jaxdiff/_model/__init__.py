"""What a model is: its coefficients, its parameters, its structure and what is seen of it."""
