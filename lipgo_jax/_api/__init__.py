"""The entry points, which join the engine to the methods."""
