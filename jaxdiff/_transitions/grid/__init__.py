"""The generator on a grid, for densities, moments and prices alike."""
