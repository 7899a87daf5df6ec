"""A problem on one mesh: its state equation, observations and control, their data and checks."""
