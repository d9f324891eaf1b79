"""Compiled loops: sweeps along grid lines, and pointwise arithmetic."""
