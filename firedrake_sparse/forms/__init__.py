"""The mathematics, in UFL: the state equation, where the control acts, and what is observed."""
