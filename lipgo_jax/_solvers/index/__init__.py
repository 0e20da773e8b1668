"""Index methods on a space-filling curve."""
