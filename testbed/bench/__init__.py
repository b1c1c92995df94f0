"""The bench file and its checks. The built-in benches are the files in builtin/."""
