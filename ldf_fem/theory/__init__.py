"""What needs no minimising: local equilibrium, normal modes and correlations."""
