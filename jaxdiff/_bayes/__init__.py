"""NumPyro over the library's own densities."""
