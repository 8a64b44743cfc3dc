"""Special functions, quadrature, linear algebra and the optimiser. Nothing here knows a model."""
