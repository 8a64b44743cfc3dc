"""Living with JAX: compiling, batching, and reading traced programs."""
