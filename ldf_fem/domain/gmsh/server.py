"""A script that makes the gmsh calls it reads from standard input. See `session.py`."""

import operator
import os
import pickle
import sys


def serve() -> None:
    """Answer each pickled (name, arguments, keywords) with (error message, value)."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A .geo can print, ask questions and start programs; none of that may touch the two pipes.
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)

    sys.path[:] = pickle.load(requests)
    while requests.peek(1):
        name, arguments, keywords = pickle.load(requests)
        try:
            import gmsh  # here, so that a missing system library is reported

            pickle.dump((None, operator.attrgetter(name)(gmsh)(*arguments, **keywords)), replies)
        except UnicodeDecodeError as error:  # a name from a file in a legacy code page
            pickle.dump((None, error.object.decode("cp1252", errors="replace")), replies)
        except Exception as error:
            pickle.dump((str(error), None), replies)
        replies.flush()


if __name__ == "__main__":
    serve()
