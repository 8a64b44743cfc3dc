"""Transition laws in closed form."""
