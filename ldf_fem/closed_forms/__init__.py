"""Exact solutions. Only `ldf_fem.exact` imports them, so that the solver cannot."""
