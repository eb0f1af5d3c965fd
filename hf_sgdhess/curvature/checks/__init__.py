"""Detects models on which the exact Hessian-vector product would be wrong."""
