"""The ldf-fem command."""
