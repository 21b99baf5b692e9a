"""Making sense of text: its encoding, its cells, its header and its numbers."""
