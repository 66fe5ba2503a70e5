"""Arrays, threads, memory, errors and progress: what every layer uses."""
