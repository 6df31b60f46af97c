"""Pictures of a result. Matplotlib and PyVista are loaded only by the rank that draws."""
