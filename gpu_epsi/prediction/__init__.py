"""Models of the surface multiples."""
