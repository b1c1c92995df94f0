"""Transport: messages, sockets, keys, events, and the controller's links to its nodes."""
