"""HTML from tables and figures."""
