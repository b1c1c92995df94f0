"""Messages, the node that owns a radio, and the controller's side of the bus."""
