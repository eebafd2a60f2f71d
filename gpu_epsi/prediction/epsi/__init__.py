"""Estimation of primaries by sparse inversion: Robust EPSI, its routes, and the original greedy method."""
