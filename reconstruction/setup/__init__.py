"""From a configuration and the files it names to a `Problem`."""
