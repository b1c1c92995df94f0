"""The paper's figures, computed again from its scenario."""
