"""Markdown tables, as the manual has them, printed a row at a time."""


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(text):
    """Print the headings, which `text` separates with bars."""
    print_row(text)
    print("|---" * (text.count("|") + 1) + "|")
