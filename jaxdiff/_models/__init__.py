"""What a process is: its coefficients, its parameters, and any closed forms."""
