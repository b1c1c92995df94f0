"""The two ways from soundings to beams: solved in one place, or learnt by each station."""
