"""What the stock `Trainer` gets wrong for any optimizer. tests/trainer/test_upstream_faults.py shows each fault."""
