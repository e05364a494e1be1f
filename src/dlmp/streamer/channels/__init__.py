"""From channels to frames. Recordings, captures and the gateway all pass through here."""
