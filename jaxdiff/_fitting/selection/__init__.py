"""From a series to a model that fits it, one part at a time."""
