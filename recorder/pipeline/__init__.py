"""From the journal to the lake. Start reading at `follower`."""
