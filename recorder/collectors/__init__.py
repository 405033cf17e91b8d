"""One module per venue: its addresses, limits and messages. A collector describes, and contains no loop."""
