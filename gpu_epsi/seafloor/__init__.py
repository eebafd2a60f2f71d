"""Finding the sea floor: picking, sounding by its multiples, tracking and gridding."""
