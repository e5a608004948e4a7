"""The look that all pictures share."""

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#f0e442"
BLUE, RED, GREEN, *_, YELLOW = COLOURS
INK, GREY, PALE = "#1c2430", "#66707d", "#c5cbd3"
WIDTH = 3.4
"""Inches. Three panels stand side by side on a laptop, and one fills a telephone."""


def shorten(text: object, most: int) -> str:
    """Cut a label in the middle, since names often differ at their ends."""
    text = str(text)
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"
