"""From headers to stations, from traces to the grid and back, and the conditioning of field data."""
