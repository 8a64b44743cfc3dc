"""Living with Python and JAX: errors, files, progress, compiling and the cache."""
