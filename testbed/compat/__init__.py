"""The edge of the core: the shapes, files and nodes of every release, in the core's own terms."""
