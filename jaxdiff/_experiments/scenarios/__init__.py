"""Scenario sets: rates, deflators and an equity, with their martingale test."""
