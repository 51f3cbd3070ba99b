"""Search once without data; then save, compile ahead of time, select and run, or emit as C."""
