"""The radio protocol, the board profiles, the driver registry, and a folder for each family."""
