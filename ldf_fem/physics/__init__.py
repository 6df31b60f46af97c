"""A model between reservoirs, and its steady state."""
