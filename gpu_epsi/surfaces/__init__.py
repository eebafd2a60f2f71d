"""The recorded wavefield on stations: as a flat earth, a line or an area."""
