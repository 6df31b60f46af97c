"""The discrete action: its value, gradient, Hessian and preconditioner."""
