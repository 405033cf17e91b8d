"""From the venue to the journal. Start reading at `collection`."""
