"""Sweeps: from a config to stored results."""
