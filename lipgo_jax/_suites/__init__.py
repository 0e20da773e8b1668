"""Test problems. They know no solver."""
