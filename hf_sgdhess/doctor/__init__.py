"""`hf-sgdhess doctor`: checks on the devices and ranks at hand what the tests check on CPUs."""
