"""A reader for each kind of file that holds a domain. Only rank 0 runs them."""
