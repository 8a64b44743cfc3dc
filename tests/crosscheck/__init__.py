"""Independent routes to the same number must agree. Only jaxdiff's public interface is used."""
