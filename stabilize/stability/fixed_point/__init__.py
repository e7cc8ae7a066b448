"""Verdicts from the fixed points of a chain: PFE, FPP, and PFE in more digits."""
