"""Integral quadratic constraints: proofs for nonlinearities, bounded rates and varying delays."""
