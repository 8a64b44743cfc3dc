"""What a model's own code shows: time, linearity, switches, and which states act on which."""
