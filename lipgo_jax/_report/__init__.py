"""Tables, profiles and plots."""
