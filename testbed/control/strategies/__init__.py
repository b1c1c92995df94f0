"""Distributed Q-iCoMP over the air. The nodes analyse their own captures."""
