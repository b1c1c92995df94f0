"""Run folders, SigMF, and other people's files."""
