"""What is computed from a finished solution: its balance, its extremes, its misfits, and its warnings."""
