"""From shapes and users' files to a mesh."""
