"""The one loop that runs every method. It knows none of them."""
