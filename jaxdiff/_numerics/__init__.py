"""Special functions, quadrature and linear algebra. Nothing here knows a model."""
