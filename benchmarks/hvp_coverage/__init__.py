"""Which operations and models have a correct exact Hessian-vector product. `scripts/sweep.py` starts it."""
