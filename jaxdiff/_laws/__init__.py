"""Transition laws in closed form, and the transitions that they are fitted to."""
