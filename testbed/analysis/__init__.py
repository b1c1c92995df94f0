"""Pure functions of captures, which the controller, the nodes and a replay share."""
