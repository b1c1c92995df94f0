"""Work on recorded captures, with no radio: replay and `testbed sound`."""
