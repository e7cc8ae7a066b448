"""Matrices as MATLAB, Octave, BuTools and their like print or save them."""
