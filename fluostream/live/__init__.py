"""What `fluostream live` adds to the daemons: their supervision, and the watched folder."""
