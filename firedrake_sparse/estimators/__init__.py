"""Error indicators, true errors, the estimate of the control error, and marking."""
