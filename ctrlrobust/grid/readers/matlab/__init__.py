"""The small part of the MATLAB language that case files use, evaluated without running code."""
