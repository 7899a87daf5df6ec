"""What is computed from a finished solution: actuators, balance, extremes, misfits and warnings."""
