"""Problems in time. Each stage of a step is a slice, and the stages' capacities link them."""
