"""The law of one step, by each route to it, and the likelihood that it gives."""
