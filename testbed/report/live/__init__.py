"""The live page: a server on loopback that follows a run's events, and the page that shows them."""
