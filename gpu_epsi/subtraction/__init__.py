"""Shape models to the data: one joint fit, varying filters and patterns."""
