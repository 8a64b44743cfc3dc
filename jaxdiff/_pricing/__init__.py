"""Bonds, options and expectations."""
