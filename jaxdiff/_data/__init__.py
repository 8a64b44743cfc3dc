"""A series: its values, its dates and the steps between them."""
