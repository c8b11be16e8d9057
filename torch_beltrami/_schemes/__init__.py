"""The operator of one time step, and the rules that step with it."""
