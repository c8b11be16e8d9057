"""How much a file may declare."""

MAX_PIXELS = 150_000_000
