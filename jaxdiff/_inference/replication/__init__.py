"""Simulate and estimate many times: chunks, devices, executors and checkpoints."""
